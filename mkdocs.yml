# `mkdocs build` makes the manual in site/, and `mkdocs serve` shows it. The pages load nothing from other hosts.
site_name: bigdmd
strict: true
use_directory_urls: false  # so that site/index.html also opens without a server
hooks: [scripts/manual/mkdocs_hooks.py]  # the home page and the navigation, both from README.md
watch: [README.md]
extra_css: [manual.css]

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN
  navigation_depth: 3

markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false}
  - toc: {permalink: "#"}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
