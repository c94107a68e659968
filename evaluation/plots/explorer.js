// The picture is drawn in Python. This sends back where it was clicked, as shares of its width and height.
function render({ model, el }) {
  const tools = document.createElement("div");
  for (const [mode, label] of Object.entries(model.get("modes"))) {
    const input = Object.assign(document.createElement("input"), { type: "radio", value: mode });
    const show = () => (input.checked = model.get("mode") === mode);
    input.onchange = () => {
      model.set("mode", mode);
      model.save_changes();
    };
    model.on("change:mode", show);
    show();
    const wrapper = document.createElement("label");
    wrapper.style.marginRight = "1em";
    wrapper.append(input, " " + label);
    tools.append(wrapper);
  }
  const clear = Object.assign(document.createElement("button"), { textContent: "Clear" });
  clear.onclick = () => model.send({ clear: true });
  tools.append(clear);

  const picture = Object.assign(document.createElement("img"), { alt: "A spectrogram to click", className: "audiobayes-explorer" });
  picture.style.cssText = "max-width: 100%; cursor: crosshair";
  picture.onclick = (event) => {
    const box = picture.getBoundingClientRect();
    model.send({ x: (event.clientX - box.left) / box.width, y: (box.bottom - event.clientY) / box.height });
  };
  const caption = Object.assign(document.createElement("div"), { className: "audiobayes-caption" });
  const update = () => {
    picture.src = model.get("picture");
    caption.innerHTML = model.get("caption");
  };
  model.on("change:picture change:caption", update);
  update();
  el.append(tools, picture, caption);
}

export default { render };
