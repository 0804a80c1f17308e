# packaging/package sets the variables, and appends the list of contents.
name: imp
version: ${VERSION}
version_schema: none
arch: ${ARCH}
maintainer: ${MAINTAINER}
section: admin
priority: optional
description: |-
  setuid helper that runs signed Flux jobs as their signers
  imp replaces flux-imp under an unchanged Flux. It adds signed claims,
  revocation, an audit trail, approval of root commands by a second person,
  and an HTTP gateway that vouches for job records.
scripts:
  postinstall: packaging/scripts/after-install
  preremove: packaging/scripts/before-removal
  postremove: packaging/scripts/after-removal
rpm:
  buildhost: localhost
overrides:
  deb:
    depends:
      - libc6 (>= ${GLIBC})
      - libmunge2
      - libpam0g
      - systemd | systemd-sysusers
      - systemd | systemd-tmpfiles
    recommends: [munge, logrotate]
  rpm:
    depends:
      - glibc >= ${GLIBC}
      - libmunge.so.2${ELF_CLASS}
      - libpam.so.0${ELF_CLASS}
      - systemd
    recommends: [munge, logrotate]
