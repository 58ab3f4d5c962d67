# make deb and make rpm set the variables, and lay the files out under STAGE.
name: autoban
arch: ${ARCH}
version: ${VERSION}
section: net
maintainer: ${MAINTAINER}
license: MIT
description: |-
  stop brute-force attacks with nftables
  autoban hears of failed logins from Asterisk, log files and the journal,
  and has the kernel drop their sources for longer each time.
contents:
  - {src: "${STAGE}/usr/bin/autoban", dst: /usr/bin/autoban, expand: true, file_info: {mode: 0755}}
  - {src: "${STAGE}/usr/lib/systemd/system/*", dst: /usr/lib/systemd/system/, expand: true}
  - {src: "${STAGE}/usr/share/autoban", dst: /usr/share/autoban, type: tree, expand: true}
  - {src: "${STAGE}/usr/share/doc/autoban", dst: /usr/share/doc/autoban, type: tree, expand: true}
  - {src: "${STAGE}/usr/share/man/man8/*", dst: /usr/share/man/man8/, expand: true}
  - {src: "${STAGE}/usr/share/bash-completion/completions/*", dst: /usr/share/bash-completion/completions/, expand: true}
  - {src: "${STAGE}/usr/share/fish/vendor_completions.d/*", dst: /usr/share/fish/vendor_completions.d/, expand: true}
  - {src: "${STAGE}/usr/share/zsh/site-functions/*", dst: /usr/share/zsh/site-functions/, expand: true, packager: rpm}
  - {src: "${STAGE}/usr/share/zsh/site-functions/*", dst: /usr/share/zsh/vendor-completions/, expand: true, packager: deb}
  - {dst: /etc/autoban, type: dir, file_info: {mode: 0755}}
scripts:
  postinstall: container/scripts/postinstall
  preremove: container/scripts/preremove
  postremove: container/scripts/postremove
overrides:
  deb:
    depends: [init-system-helpers]
    recommends: [ca-certificates]
    suggests: [nftables]
