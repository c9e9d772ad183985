---
# Installs, upgrades, configures and grows a dpillar fabric, one server at a time:
#
#   ansible-playbook -i inventory.yaml rollout.yaml -e dpillar_package=/path/to/dpillar.deb
#
#   dpillar_package   The Debian package. By default a dpillar_*.deb beside the inventory, if there
#                     is one; otherwise each server keeps the version that it has.
#   dpillar_patience  Seconds that a server has to become no worse than it was. 30 by default.
#   dpillar_restart   Set to true to restart every daemon, even where nothing has changed.
#
# The run stops at the first server that gets worse, and gives that one its earlier files back.

- name: Find the servers that can be reached
  hosts: dpillar
  gather_facts: false
  tasks:
    - name: Connect
      ansible.builtin.ping:
      ignore_unreachable: true
      register: connection_test

    - name: Set aside those that are down
      ansible.builtin.group_by:
        key: "dpillar_{{ 'down' if connection_test.unreachable | default(false) else 'up' }}"
      changed_when: false

    - name: Stop if all are down
      ansible.builtin.assert:
        that: groups.dpillar_up is defined
        fail_msg: "No server can be reached: {{ connection_test.msg | default('') }}"
        quiet: true

- name: Roll dpillar out
  hosts: dpillar_up
  gather_facts: false
  become: true
  serial: 1
  order: sorted
  any_errors_fatal: true
  vars:
    packages_beside: "{{ query('ansible.builtin.fileglob', inventory_dir ~ '/dpillar_*.deb') }}"
    package_file: "{{ dpillar_package | default(packages_beside | first | default('')) }}"
    cached_package: /var/cache/dpillar.deb
    patience: "{{ dpillar_patience | default(30) | int }}"
    # The package leaves the earlier version running if the new one refuses the server's earlier file.
    left_running: "{{ 'is still running' in installation.stdout | default('') ~ installation.stderr | default('') }}"
    key_files: "{{ dpillar_keys | default([dpillar_key] if dpillar_key is defined else []) }}"
    # systemd hands the key files over as the daemon starts. Which of them it uses changes by a reload.
    must_restart: >-
      {{ placed_keys.changed or placed_drop_in.changed or left_running | bool
      or dpillar_restart | default(false) | bool }}
    # Prints the daemon's status and its neighbours as one list, or nothing if it does not run.
    look: >-
      status=$(dpillar status --json) && neighbors=$(dpillar neighbors --json) &&
      printf '[%s,%s]' "$status" "$neighbors"
    was: "{{ before.stdout | default('[{}, {}]', true) | from_json }}"
    now_is: "{{ after.stdout | default('[{}, {}]', true) | from_json }}"
    planned: "{{ groups.dpillar | map('extract', hostvars, 'dpillar_server') | list }}"
    # A neighbour counts once on each port. One that was down, or is no longer planned, does not.
    were_up: >-
      {{ was[1].neighbors | default([]) | selectattr('state', 'eq', 'up')
      | selectattr('server', 'in', planned) | list }}
    are_up: "{{ now_is[1].neighbors | default([]) | selectattr('state', 'eq', 'up') | list }}"
    lost_neighbors: >-
      {{ were_up | map(attribute='server') | zip(were_up | map(attribute='port')) | map('join', '/')
      | reject('in', are_up | map(attribute='server') | zip(are_up | map(attribute='port'))
      | map('join', '/') | list) | list }}
    # NICs that are needed and cannot be found, unless they were missing before.
    lost_nics: >-
      {{ now_is[0].ports | default([]) | selectattr('neighbors_expected') | rejectattr('interface')
      | map(attribute='port') | reject('in', was[0].ports | default([]) | rejectattr('interface')
      | map(attribute='port') | list) | list }}
  tasks:
    - name: Refuse to guess among packages
      ansible.builtin.assert:
        that: dpillar_package is defined or packages_beside | length < 2
        fail_msg: "Several packages are beside the inventory: name one with -e dpillar_package=FILE"
        quiet: true

    - name: See how the server is  # noqa command-instead-of-shell
      ansible.builtin.shell: "{{ look }}"
      register: before
      changed_when: false
      failed_when: false
      check_mode: false

    - name: Install or upgrade the package
      when: package_file | length > 0
      block:
        - name: Copy the package
          ansible.builtin.copy:
            src: "{{ package_file }}"
            dest: "{{ cached_package }}"
            mode: "0644"

        # Two builds can have one version, so their files are compared too.
        - name: Install the package, unless it is installed
          ansible.builtin.shell:
            cmd: |
              set -euo pipefail
              installed=$(dpkg-query --show --showformat '${db:Status-Status} ${Version}' dpillar) || true
              if [ "$installed" != "installed $(dpkg-deb --field "$PACKAGE" Version)" ] ||
                  ! dpkg-deb --info "$PACKAGE" md5sums | cmp -s - /var/lib/dpkg/info/dpillar.md5sums; then
                  apt-get install --yes --quiet --reinstall "$PACKAGE"
              fi
            executable: /bin/bash
          environment:
            PACKAGE: "{{ cached_package }}"
            DEBIAN_FRONTEND: noninteractive
          register: installation
          changed_when: installation.stdout | length > 0

    - name: Configure the server, or leave it as it was
      block:
        - name: Place the configuration, if it is sound and is this server's
          ansible.builtin.copy:
            src: "{{ dpillar_config }}"
            dest: /etc/dpillar/dpillar.yaml
            mode: "0644"
            backup: true
            validate: >-
              sh -c 'command -v dpillar || { echo "dpillar is not installed: set dpillar_package" >&2; exit 1; };
              understood=$(dpillar check --config "$1") || exit;
              echo "$understood" | grep -q "^server  *$2 " || { echo "the file is not for server $2" >&2; exit 1; }'
              check %s {{ dpillar_server | quote }}
          register: placed_config

        - name: Place the keys
          ansible.builtin.copy:
            src: "{{ item }}"
            dest: "/etc/dpillar/keys/{{ item | basename if dpillar_keys is defined else 'fabric.key' }}"
            mode: "0600"
            backup: true
          diff: false
          loop: "{{ key_files }}"
          register: placed_keys

        - name: Grant what the kernel path needs
          ansible.builtin.copy:
            src: "{{ dpillar_drop_in }}"
            dest: /etc/systemd/system/dpillar.service.d/
            mode: "0644"
          when: dpillar_drop_in is defined
          register: placed_drop_in

        - name: Start the daemon, or restart it on request or for a new version, key or privilege
          ansible.builtin.systemd:
            name: dpillar
            enabled: true
            state: "{{ 'restarted' if must_restart | bool else 'started' }}"
            daemon_reload: "{{ placed_drop_in.changed }}"

        # Going by what the daemon has read, and not by what this run has copied, also finishes the
        # work of a run that was cut short.
        - name: Reload the daemon, and restart it only for keys that are not live
          ansible.builtin.shell:
            cmd: |
              set -euo pipefail
              digest() { dpillar "$1" --json | grep -o '"config_digest": *"[0-9a-f]*"'; }
              wanted=$(digest check)
              if [ "$(digest status)" != "$wanted" ]; then
                  echo reloaded
                  systemctl reload dpillar
                  until [ "$(digest status)" = "$wanted" ] || [ "$SECONDS" -ge "$PATIENCE" ]; do sleep 0.1; done
              fi
              if [ "$(digest status)" != "$wanted" ] || [[ $(dpillar status --json) =~ \"restart_needed\":\ *true ]]; then
                  echo restarted
                  systemctl restart dpillar
              fi
            executable: /bin/bash
          environment:
            PATIENCE: "{{ patience }}"
          register: application
          changed_when: application.stdout | length > 0

        - name: Wait until the server is no worse than before  # noqa command-instead-of-shell
          ansible.builtin.shell: "{{ look }}"
          register: after
          changed_when: false
          when: not ansible_check_mode
          retries: "{{ patience }}"
          delay: 1
          until:
            - now_is[0].state | default('') == 'running'
            - lost_neighbors | length == 0
            - lost_nics | length == 0
            - now_is[0].ready or not was[0].ready | default(false) or were_up | length == 0

      rescue:
        - name: Keep the cause
          ansible.builtin.set_fact:
            cause: >-
              {{ ansible_failed_result.stderr | default('', true) or
              now_is[0].problems | default([]) | join('; ') or ansible_failed_result.msg | default('') }}
            replaced: >-
              {{ ([placed_config | default({})] + placed_keys.results | default([]))
              | selectattr('backup_file', 'defined') | selectattr('backup_file') | list }}

        - name: Put the earlier files back, but no configuration that the installed version refuses
          ansible.builtin.command:
            argv:
              - sh
              - -c
              - 'case $2 in *.yaml) dpillar check --config "$1" || exit 0 ;; esac; mv "$1" "$2"'
              - restore
              - "{{ item.backup_file }}"
              - "{{ item.dest }}"
          loop: "{{ replaced }}"
          loop_control:
            label: "{{ item.dest }}"
          changed_when: true

        - name: Restart the daemon on the earlier files
          ansible.builtin.systemd:
            name: dpillar
            state: restarted
          when: replaced | length > 0 and was[0] | length > 0

        - name: Stop the run
          ansible.builtin.fail:
            msg: "The run stops at {{ inventory_hostname }}, and later servers are untouched: {{ cause }}"

    # The daemon is handed every file in the keys' directory.
    - name: Remove the copies of keys that were replaced
      ansible.builtin.file:
        path: "{{ item }}"
        state: absent
      loop: "{{ placed_keys.results | default([]) | map(attribute='backup_file', default='') | select | list }}"

- name: Report the servers that were down
  hosts: dpillar
  gather_facts: false
  tasks:
    - name: Ask for another run
      ansible.builtin.debug:
        msg: "{{ inventory_hostname }} could not be reached, and was left out: run this again when it is back"
      when: "'dpillar_down' in group_names"
