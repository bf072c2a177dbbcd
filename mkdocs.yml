site_name: robodiff
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk
strict: true
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn}
exclude_docs: "*.py"
hooks: [docs/generate.py]
theme: {name: material, font: false, features: [content.code.copy, navigation.sections]}
markdown_extensions: [pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^tree_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_signature_annotations: true
            show_source: false
            # A status is documented by its message, and a field by its class.
            show_if_no_docstring: true

nav:
  - index.md
  - Begin: [tutorial.md, install.md, demos.md, coming-from.md]
  - Optimise: [qp.md, gradients.md, files.md, bilevel.md, accelerators.md]
  - Control: [mpc.md, hardware.md, ik.md, planning.md]
  - Simulate: [models.md, contact.md, collision.md, viewer.md, estimation.md]
  - Look inside: [performance.md, architecture.md, engine.md]
