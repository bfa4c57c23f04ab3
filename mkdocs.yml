site_name: hmmvt
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - How to:
      - data.md
      - families.md
      - covariates.md
      - semi-markov.md
      - panels.md
      - continuous-time.md
      - variational.md
      - fitting.md
      - trainers.md
      - inference.md
      - decoders.md
      - uncertainty.md
      - plots.md
      - large-data.md
      - from-hmmlearn.md
  - Command line:
      - command-line.md
      - input-files.md
  - Adjusted Viterbi training:
      - method.md
      - corrections.md
      - paper.md
  - Reference:
      - glossary.md
      - benchmarks.md
      - file-format.md
      - architecture.md
      - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            # Beside private members, the hooks that only the package's own layers use.
            filters:
              - "!^_"
              - "!^(document|with_values|trusted_update|chart_gradient|influenced_quantities)$"
              - "!^(unused_states|simpler_chain|curvatures|model_title|reported_effects)$"
              - "!^(for_intervals|with_covariates|step_matrix|faster_chains|exact_kinds)$"
              - "!^(derived_quantities|boundary_quantities|kind_with_slopes)$"
              - "!^(n_entries|stored_densely|on_allowed|held_transitions)$"
              - "!^(cluster_parts|names_of|cluster_of_state|in_each_cluster|format_version|pooled|has_ties|with_family)$"
              - "!^(stationary_operator|checked_covariates|coefficient_domain|response)$"
              - "!^(by_label|part_inputs|with_parts|made_from_settings|param_letters|log_peaks|law_at)$"
              - "!^(is_exact|with_aliases)$"
            show_root_heading: true
            show_source: false
