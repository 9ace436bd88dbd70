site_name: hedonic
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
exclude_docs: reference.py
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Getting started: [install.md, walkthrough.md, glossary.md, upgrading.md]
  - Your files: [init.md, inputs.md, screen.md, layers.md]
  - The roll: [time.md, ratio-study.md, land.md, schedule.md, review.md, appeal.md]
  - Indexes and automation: [live-index.md, cron-and-ci.md, scale.md]
  - Reference: [commands.md, config.md, outputs.md, api.md, formats.md]
  - Research: [models.md, methods.md, benchmarks.md, bibliography.md]
  - The code: [contributing.md, architecture.md]
