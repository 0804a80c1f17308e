# packaging/package sets the variables, and appends the dependencies and the contents.
name: imp
version: ${VERSION}
version_schema: none
arch: ${ARCH}
maintainer: ${MAINTAINER}
section: admin
priority: optional
description: |-
  Setuid helper that runs signed Flux jobs as their signers
  imp replaces flux-imp under an unchanged Flux. It adds signed claims,
  revocation, an audit trail, approval of root commands by a second person,
  and an HTTP gateway that vouches for job records.
scripts:
  preinstall: packaging/scripts/before-install
  postinstall: packaging/scripts/after-install
  preremove: packaging/scripts/before-removal
  postremove: packaging/scripts/after-removal
rpm:
  buildhost: localhost
  group: System Environment/Base
recommends: [munge, logrotate]
