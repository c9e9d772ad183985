# Watches one fabric. Both file names are relative to this file: copy rules.yml beside it, and the
# targets.json that `dpillar plan` or `dpillar lab up` writes.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

scrape_configs:
  # For more fabrics, add a job for each, with a name that begins with dpillar.
  - job_name: dpillar
    file_sd_configs:
      - files: [targets.json]
