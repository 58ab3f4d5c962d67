version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  disable: [govet] # make lint runs go vet itself.
  enable: [bodyclose, depguard, errorlint, gocritic, misspell, nolintlint, revive, unconvert, unparam, usestdlibvars]
  exclusions:
    presets: [std-error-handling]
  settings:
    depguard:
      rules: # The layers of docs/architecture.md, from the bottom, and what each may import of ours.
        base:
          {files: ["!$test", "${config-path}/internal/{base,config}/**"], list-mode: lax, deny: [{pkg: autoban/}],
           allow: [autoban/internal/base]}
        libraries:
          {files: ["!$test", "${config-path}/{nftstate,watchers,asban}/**"], list-mode: lax, deny: [{pkg: autoban/internal}],
           allow: [autoban/internal/base]}
        core:
          {files: ["!$test", "${config-path}/internal/core/**"], list-mode: lax, deny: [{pkg: autoban/internal}],
           allow: [autoban/internal/base, autoban/internal/core]}
        input:
          {files: ["!$test", "${config-path}/internal/input/**"], list-mode: lax, deny: [{pkg: autoban/internal}],
           allow: [autoban/internal/base, autoban/internal/core, autoban/internal/input]}
        output:
          {files: ["!$test", "${config-path}/internal/output/**"], list-mode: lax, deny: [{pkg: autoban/internal}],
           allow: [autoban/internal/base, autoban/internal/core, autoban/internal/output]}
        daemon:
          {files: ["!$test", "${config-path}/internal/daemon/**"], list-mode: lax, deny: [{pkg: autoban/internal}],
           allow: [autoban/internal/base, autoban/internal/config, autoban/internal/core]}
        modules: {files: ["!$test", "${config-path}/internal/modules/**"], deny: [{pkg: autoban/internal/cli}]}
        commands: {files: ["!$test", "${config-path}/{cmd,internal/cli}/**"], deny: [{pkg: autoban/internal/daemon}]}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
