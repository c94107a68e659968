// What cannot wrap without losing its shape, such as an equation or a table, is scaled down to fit the page.
const BOXES = "article :is(div.math, .table-wrapper, .output.text_html, .highlight-text pre, .highlight-none pre, .output pre)";

function fit() {
  for (const box of document.querySelectorAll(BOXES)) {
    if (box.matches("pre") && !/\S {2,}\S/.test(box.textContent)) {
      box.classList.add("prose"); // it has no columns to keep
      continue;
    }
    const content = box.querySelector("table, mjx-container") ?? box;
    content.style.zoom = 1;
    for (let zoom = 0.95; box.scrollWidth > box.clientWidth + 1 && zoom > 0.3; zoom *= 0.95) {
      content.style.zoom = zoom;
    }
  }
}

addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  fit();
  document.body.dataset.fitted = "yes";
});
addEventListener("resize", fit);
