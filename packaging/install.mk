# Installation, manuals and packages. The Makefile includes this.

DATADIR     ?= $(PREFIX)/share
DOCDIR      ?= $(DATADIR)/doc/imp
NOTICES     ?= $(DOCDIR)/NOTICES
MANDIR      ?= $(DATADIR)/man
BASHCOMPDIR ?= $(DATADIR)/bash-completion/completions
ZSHCOMPDIR  ?= $(DATADIR)/zsh/site-functions
UNITDIR     ?= $(PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
TMPFILESDIR ?= $(PREFIX)/lib/tmpfiles.d
DIST        ?= dist

# sudo's PATH lacks the folder in which Go's own installer puts it.
ifeq ($(GO)$(shell command -v go),go)
GO := $(or $(wildcard /usr/local/go/bin/go),go)
endif

UNITS = $(notdir $(wildcard systemd/*.service systemd/*.socket systemd/*.timer))
MANUALS = imp.8 imp-client.1 imp.toml.5

# Each entry is MODE:SOURCE:TARGET. In all but programs, @BINDIR@ and the like are filled in.
PROGRAM_FILES = \
	4755:$(BUILD)/imp:$(BINDIR)/imp \
	755:$(BUILD)/imp-client:$(BINDIR)/imp-client \
	755:$(BUILD)/imp-shell:$(LIBEXECDIR)/imp/imp-shell
DATA_FILES = \
	$(foreach unit,$(UNITS),644:systemd/$(unit):$(UNITDIR)/$(unit)) \
	755:etc/imp-gather:$(LIBEXECDIR)/imp/imp-gather \
	644:etc/imp.d/gather.toml:$(DATADIR)/imp/gather.toml \
	644:systemd/imp.sysusers:$(SYSUSERSDIR)/imp.conf \
	644:systemd/imp.tmpfiles:$(TMPFILESDIR)/imp.conf \
	$(foreach file,etc/flux.pam $(wildcard etc/*.toml),644:$(file):$(DATADIR)/imp/$(notdir $(file))) \
	$(foreach page,$(MANUALS),644:$(BUILD)/man/$(page):$(MANDIR)/man$(subst .,,$(suffix $(page)))/$(page)) \
	644:$(BUILD)/completion.bash:$(BASHCOMPDIR)/imp-client \
	644:$(BUILD)/completion.zsh:$(ZSHCOMPDIR)/_imp-client
DOC_FILES = $(foreach page,README.md SECURITY.md CONTRIBUTING.md $(wildcard docs/*.md),644:$(page):$(DOCDIR)/$(notdir $(page)))
# These are the site's once they are there: never replaced, never removed. Do not change
# imp.logrotate, not even a comment: dpkg would stop the upgrade of an edited one to ask.
CONFIG_FILES = \
	$(foreach file,$(wildcard etc/*.toml),644:$(file):$(SYSCONFDIR)/flux/$(notdir $(file))) \
	644:etc/imp.logrotate:$(SYSCONFDIR)/logrotate.d/imp

FILL_IN = sed 's|/etc/flux|$(SYSCONFDIR)/flux|g; s|/var/log/imp|$(LOCALSTATEDIR)/log/imp|g; \
	s|@BINDIR@|$(BINDIR)|g; s|@LIBEXECDIR@|$(LIBEXECDIR)|g; s|@LOCALSTATEDIR@|$(LOCALSTATEDIR)|g'
# The pages are installed side by side, and without the source that some link to.
RELINK = $(FILL_IN) | sed -E 's,\]\((\.\.|docs)/,](,g; s,\[([^]]*)\]\([-_a-z]+/[^)]*\),\1,g'
target_of = $(DESTDIR)$(word 3,$(subst :, ,$1))

# $(call place,FILTER,ENTRY...) puts each file there whole and with its mode, in
# one step, so that jobs can launch during an upgrade. The setuid program keeps
# the group, mode and ACL of the one that it replaces.
place = set -e; umask 022; for entry in $2; do \
	mode=$${entry%%:*} target=$(DESTDIR)$${entry\#\#*:} source=$${entry\#*:}; \
	echo "install $$target"; mkdir -p "$${target%/*}"; \
	rm -f "$$target.new"; { $1; } < "$${source%:*}" > "$$target.new"; \
	if [ "$$mode" = 4755 ] && [ -f "$$target" ]; then \
		chgrp --reference="$$target" "$$target.new"; cp --attributes-only --preserve=mode "$$target" "$$target.new"; mode=go-w; \
	fi; \
	chmod "$$mode" "$$target.new"; mv -f "$$target.new" "$$target"; \
	done

.PHONY: manuals notices completions install uninstall deb rpm dist
.NOTPARALLEL: # deb and rpm share their programs

# A page's Markdown title, "# imp(8)", becomes the manual's header. Hyphenation
# is turned off, since it would break keys and flags. A source archive has them ready.
manuals:
	@mkdir -p $(BUILD)/man
ifneq ($(wildcard man/imp.8),)
	@cp $(MANUALS:%=man/%) $(BUILD)/man
else
	@set -e; for page in $(MANUALS); do \
		sed -E '1s/^# (.*)\((.)\)$$/# \1 \2 "" "imp $(VERSION)"/' docs/$$page.md > $(BUILD)/man/$$page.md; \
		$(GO) tool -modfile=tools/go.mod go-md2man -in $(BUILD)/man/$$page.md -out $(BUILD)/man/$$page; \
		sed -i '/^\.TH /a .nh\n.ad l' $(BUILD)/man/$$page; \
	done
endif

notices:
	@mkdir -p $(BUILD)
	GO=$(GO) packaging/notices ./cmd/... > $(BUILD)/NOTICES

# The client that prints them must be one that runs here.
completions: CLIENT = $(if $(CROSS),$(OLDER_SQLITE) $(GO_ENV) $(GO) run $(GO_OPTIONS) ./cmd/imp-client,$(BUILD)/imp-client)
completions: all
	$(CLIENT) completion bash > $(BUILD)/completion.bash
	$(CLIENT) completion zsh > $(BUILD)/completion.zsh

install: all manuals notices completions
	@$(call place,cat,$(PROGRAM_FILES) 644:$(BUILD)/NOTICES:$(NOTICES))
	@$(call place,$(FILL_IN),$(DATA_FILES) $(foreach entry,$(CONFIG_FILES),$(if $(wildcard $(call target_of,$(entry))),,$(entry))))
	@$(call place,$(RELINK),$(DOC_FILES))
	ln -sfr $(DESTDIR)$(BINDIR)/imp $(DESTDIR)$(LIBEXECDIR)/imp/flux-imp
	ln -sf imp-client $(DESTDIR)$(BASHCOMPDIR)/imp
	umask 022; mkdir -p $(DESTDIR)$(SYSCONFDIR)/flux/imp.d
	install -d -m 2750 $(DESTDIR)$(LOCALSTATEDIR)/log/imp
	install -d -m 700 $(DESTDIR)$(LOCALSTATEDIR)/lib/imp
ifeq ($(DESTDIR),)
	@if command -v systemd-sysusers >/dev/null; then \
		systemd-sysusers $(SYSUSERSDIR)/imp.conf && systemd-tmpfiles --create $(TMPFILESDIR)/imp.conf; \
	else echo "No systemd-sysusers: the gateway needs the accounts in $(SYSUSERSDIR)/imp.conf."; fi
endif

uninstall:
	rm -f $(foreach entry,$(PROGRAM_FILES) $(DATA_FILES) $(DOC_FILES),$(call target_of,$(entry))) \
		$(addprefix $(DESTDIR),$(LIBEXECDIR)/imp/flux-imp $(BASHCOMPDIR)/imp $(NOTICES))
	rmdir $(DESTDIR)$(LIBEXECDIR)/imp $(DESTDIR)$(DATADIR)/imp $(DESTDIR)$(DOCDIR) 2>/dev/null || true
	@echo "Kept: the config in $(SYSCONFDIR), and the audit trail and state in $(LOCALSTATEDIR)."

# A package holds what `make install` installs, but stripped, and with
# relocations that a glibc older than the builder's can load.
deb: PACKAGE_ZSHCOMPDIR = /usr/share/zsh/vendor-completions
rpm: PACKAGE_ZSHCOMPDIR = /usr/share/zsh/site-functions
deb: PACKAGE_NOTICES = /usr/share/doc/imp/copyright
rpm: PACKAGE_NOTICES = /usr/share/licenses/imp/NOTICES
deb rpm: STAGE = $(BUILD)/package$(ARCH:%=-%)
deb rpm:
	rm -rf $(STAGE)/$@
	$(MAKE) -s install VERSION=$(VERSION) BUILD=$(STAGE) DESTDIR=$(STAGE)/$@ PACK_RELOCATIONS= STRIP=1 \
		PREFIX=/usr SYSCONFDIR=/etc LOCALSTATEDIR=/var ZSHCOMPDIR=$(PACKAGE_ZSHCOMPDIR) NOTICES=$(PACKAGE_NOTICES) >/dev/null
	GO=$(GO) packaging/package $@ $(VERSION) $(STAGE)/$@ $(DIST)

dist:
	GO=$(GO) packaging/dist $(VERSION) $(DIST)
