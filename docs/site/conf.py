"""Sphinx's settings. build.py gathers the pages that they apply to."""

project = "audiobayes"
author = "The audiobayes developers"
copyright = f"2026, {author}"

extensions = ["myst_nb", "sphinx_copybutton", "sphinx_design", "sphinx-mathjax-offline"]
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nitpicky = True

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_js_files = ["site.js"]
copybutton_selector = ":is(.highlight-python, .highlight-ipython3, .highlight-sh, .highlight-pycon) pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
html_copy_source = False
html_show_search_summary = False  # a browser does not let a page on disk read other pages
