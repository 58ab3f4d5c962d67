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
      rules: # The layers of docs/architecture.md, from the bottom. None imports from one above it.
        basics:
          files: ["!$test", "${config-path}/internal/{account,addrlist,asteriskconf,duration,elastic,geo,hostname,ipset,lines,logging,login,mailbox,manpage,program,template,textfile}/**"]
          list-mode: lax
          deny: [{pkg: autoban/}]
          allow: [autoban/internal/account, autoban/internal/addrlist, autoban/internal/duration, autoban/internal/elastic,
            autoban/internal/geo, autoban/internal/ipset, autoban/internal/lines, autoban/internal/logging,
            autoban/internal/login, autoban/internal/mailbox, autoban/internal/manpage, autoban/internal/program,
            autoban/internal/template, autoban/internal/textfile, autoban/internal/asteriskconf, autoban/internal/hostname]
        libraries:
          files: ["!$test", "${config-path}/{nftstate,watchers,asban}/**", "${config-path}/internal/bookmark/**"]
          deny: [{pkg: autoban/internal/census}, {pkg: autoban/internal/judge}, {pkg: autoban/internal/ladder},
            {pkg: autoban/internal/spared}, {pkg: autoban/internal/enforce}, {pkg: autoban/internal/notice},
            {pkg: autoban/internal/config}, {pkg: autoban/internal/fleet}, {pkg: autoban/internal/importer},
            {pkg: autoban/internal/metrics}, {pkg: autoban/internal/portdump}, {pkg: autoban/internal/roster},
            {pkg: autoban/internal/scan}, {pkg: autoban/internal/starter}, {pkg: autoban/internal/store},
            {pkg: autoban/internal/view}, {pkg: autoban/internal/daemon}, {pkg: autoban/tests}]
        deciding:
          files: ["!$test", "${config-path}/internal/{census,judge,ladder,spared}/**"]
          deny: [{pkg: autoban/internal/enforce}, {pkg: autoban/internal/notice}, {pkg: autoban/internal/config},
            {pkg: autoban/internal/fleet}, {pkg: autoban/internal/importer}, {pkg: autoban/internal/metrics},
            {pkg: autoban/internal/portdump}, {pkg: autoban/internal/roster}, {pkg: autoban/internal/scan},
            {pkg: autoban/internal/starter}, {pkg: autoban/internal/store}, {pkg: autoban/internal/view},
            {pkg: autoban/internal/daemon}, {pkg: autoban/tests}]
        actions:
          files: ["!$test", "${config-path}/internal/{enforce,notice}/**"]
          deny: [{pkg: autoban/internal/config}, {pkg: autoban/internal/fleet}, {pkg: autoban/internal/importer},
            {pkg: autoban/internal/metrics}, {pkg: autoban/internal/portdump}, {pkg: autoban/internal/roster},
            {pkg: autoban/internal/scan}, {pkg: autoban/internal/starter}, {pkg: autoban/internal/store},
            {pkg: autoban/internal/view}, {pkg: autoban/internal/daemon}, {pkg: autoban/tests}]
        configuration:
          files: ["!$test", "${config-path}/internal/config/**"]
          deny: [{pkg: autoban/internal/fleet}, {pkg: autoban/internal/importer}, {pkg: autoban/internal/metrics},
            {pkg: autoban/internal/portdump}, {pkg: autoban/internal/roster}, {pkg: autoban/internal/scan},
            {pkg: autoban/internal/starter}, {pkg: autoban/internal/store}, {pkg: autoban/internal/view},
            {pkg: autoban/internal/daemon}, {pkg: autoban/tests}]
        features:
          files: ["!$test", "${config-path}/internal/{fleet,importer,metrics,portdump,roster,scan,starter,store,view}/**"]
          deny: [{pkg: autoban/internal/daemon}, {pkg: autoban/tests}]
        daemon:
          files: ["!$test", "${config-path}/internal/daemon/**"]
          deny: [{pkg: autoban/tests}]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
