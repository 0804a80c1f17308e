# Installation and packages. The Makefile includes this.

UNITDIR ?= $(PREFIX)/lib/systemd/system

.PHONY: install

install: all
	install -D -m 4755 $(BUILD)/imp $(DESTDIR)$(BINDIR)/imp
	install -D -m 755 $(BUILD)/imp-client $(DESTDIR)$(BINDIR)/imp-client
	install -D -m 755 $(BUILD)/imp-shell $(DESTDIR)$(LIBEXECDIR)/imp/imp-shell
	ln -sfr $(DESTDIR)$(BINDIR)/imp $(DESTDIR)$(LIBEXECDIR)/imp/flux-imp
	test -e $(DESTDIR)$(SYSCONFDIR)/flux/imp.toml || install -D -m 644 etc/imp.toml $(DESTDIR)$(SYSCONFDIR)/flux/imp.toml
	install -d -m 2750 $(DESTDIR)$(LOCALSTATEDIR)/log/imp
	install -d -m 700 $(DESTDIR)$(LOCALSTATEDIR)/lib/imp
	install -d $(DESTDIR)$(UNITDIR)
	for unit in systemd/*.service $(wildcard systemd/*.socket); do \
		sed 's|@BINDIR@|$(BINDIR)|g; s|@LIBEXECDIR@|$(LIBEXECDIR)|g' $$unit > $(DESTDIR)$(UNITDIR)/$${unit##*/} || exit; \
	done
