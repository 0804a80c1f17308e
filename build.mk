# How the programs are built. The Makefile includes this.

.PHONY: all imptest floor lint-c

# For another ARCH, or with RELEASE=1, the programs are built against an old glibc.
ARCH    =
RELEASE =
HOST_ARCH = $(shell $(GO) env GOHOSTARCH)
FOREIGN = $(if $(ARCH),$(filter-out $(HOST_ARCH),$(ARCH)))
CROSS = $(if $(filter-out 0,$(RELEASE))$(FOREIGN),scripts/cross $(or $(ARCH),$(HOST_ARCH)))

SETTINGS = -X imp/internal/config.Version=$(VERSION) \
	-X imp/internal/config.Root=$(SYSCONFDIR)/flux \
	-X imp/internal/monitor/once.Dir=$(LOCALSTATEDIR)/lib/imp \
	-X main.libexecFromBin=$(shell realpath -ms --relative-to=$(BINDIR) $(LIBEXECDIR)/imp)

# A distribution's compiler flags come after ours, and so win. Its LDFLAGS come before our hardening.
THEIR_CFLAGS = $(CPPFLAGS) $(CFLAGS) $(CGO_CFLAGS)
FORTIFY = $(if $(findstring _FORTIFY_SOURCE,$(THEIR_CFLAGS)),,-D_FORTIFY_SOURCE=2)
GO_ENV = CGO_ENABLED=1 CGO_CFLAGS="-O2 -g $(FORTIFY) $(THEIR_CFLAGS)"
GO_OPTIONS = -trimpath -buildvcs=false -buildmode=pie
GO_BUILD = $(GO_ENV) $(CROSS) $(GO) build $(GO_OPTIONS)
# With STRIP=1 the programs have no symbols for a debugger. A panic still names its lines.
GO_LDFLAGS = $(SETTINGS) $(if $(filter-out 0,$(STRIP)),-s -w) -linkmode=external
HARDENING = -Wl,-z,relro,-z,now,-z,noexecstack,--as-needed,--error-unresolved-symbols

# SQLite's driver calls sqlite3_error_offset if the builder has it, and RHEL 8 and 9 do not.
# We never read its result, so an older function of the same type stands in.
OLDER_SQLITE = CGO_CPPFLAGS="$(CGO_CPPFLAGS) -Dsqlite3_error_offset=sqlite3_errcode"

# Smaller relocations load faster. They need glibc 2.36, which then defines this symbol version.
PACK_RELOCATIONS = $(if $(CROSS),,$(shell grep -qs GLIBC_ABI_DT_RELR "$$($(CC) -print-file-name=libc.so.6)" && echo -Wl,-z,pack-relative-relocs))

# $(call build_imp,FILE,TAGS[,PACKAGE]) links the setuid program. With netgo it has no C resolver, which it would never call.
build_imp = $(GO_BUILD) -tags netgo,$2 -o $1 \
	-ldflags '$(GO_LDFLAGS) -extldflags "$(LDFLAGS) $(HARDENING) $(PACK_RELOCATIONS)"' $(or $3,./cmd/imp)

# $(call check_imp,FILE) removes it unless Go's runtime does what internal/front/runtimecheck/assumptions.go
# lists. The shell's status 126 means that programs cannot be started from that folder.
check_imp = $(if $(FOREIGN),,unset SUDO_USER; $1 --check-runtime || \
	{ [ $$? = 126 ] && echo "$1 cannot be started here, and is not checked" >&2 || { rm -f $1; echo "$1 fails its check, and was removed" >&2; exit 1; }; })

all:
	$(call build_imp,$(BUILD)/imp)
	@$(call check_imp,$(BUILD)/imp)
	$(OLDER_SQLITE) $(GO_BUILD) -ldflags '$(GO_LDFLAGS) -extldflags "$(LDFLAGS) -Wl,-z,relro,-z,now"' -o $(BUILD)/ ./cmd/imp-client ./cmd/imp-shell

# For flux-security's test suite. It takes its config from the environment: never install it.
imptest:
	$(call build_imp,$(BUILD)/imptest/flux-imp,imptest)

# For the benchmark.
floor:
	$(call build_imp,$(BUILD)/floor,,./test/bench/testdata/floor)

ANALYSE = gcc -O2 -Wall -Wextra -Wshadow -Wformat=2 -Wno-unused-parameter -fanalyzer -Werror -c -o /dev/null

lint-c:
	@for file in $$(find internal -name '*.c' -not -path '*/testdata/*'); do \
		echo "analyse $$file"; \
		$(ANALYSE) $$file || exit; \
	done
	sed -n '/^#include/,/^}/p' internal/privsep/tuning/tuning.go | $(ANALYSE) -x c -
