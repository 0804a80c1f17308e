PREFIX        ?= /usr/local
BINDIR        ?= $(PREFIX)/bin
LIBEXECDIR    ?= $(PREFIX)/libexec
SYSCONFDIR    ?= /etc
LOCALSTATEDIR ?= /var
BUILD         ?= build
GO            ?= go

# 1.2.3 at the tag v1.2.3, 1.2.3+4.gabcdef0 after it, 0.0.0+COUNT.gabcdef0 with no tag.
VERSION ?= $(shell scripts/version)

# For another ARCH, or with RELEASE=1, the programs are built against an old glibc.
ARCH    =
RELEASE =
HOST_ARCH = $(shell $(GO) env GOHOSTARCH)
CROSS = $(if $(filter-out 0,$(RELEASE))$(if $(ARCH),$(filter-out $(HOST_ARCH),$(ARCH))),scripts/cross $(or $(ARCH),$(HOST_ARCH)))

SETTINGS = -X imp/internal/config.Version=$(VERSION) \
	-X imp/internal/config.Root=$(SYSCONFDIR)/flux \
	-X imp/internal/monitor/once.Dir=$(LOCALSTATEDIR)/lib/imp \
	-X main.libexecFromBin=$(shell realpath -ms --relative-to=$(BINDIR) $(LIBEXECDIR)/imp)
GO_BUILD = CGO_ENABLED=1 $(CROSS) $(GO) build -trimpath -buildvcs=false
# Smaller relocations load faster. They need glibc 2.36, which then defines this symbol version.
PACK_RELOCATIONS = $(if $(CROSS),,$(shell grep -qs GLIBC_ABI_DT_RELR "$$($(CC) -print-file-name=libc.so.6)" && echo -Wl,-z,pack-relative-relocs))
# imp hardly ever collects garbage, and the newer collector touches one more page of each span.
OLDER_GC = $(shell GOEXPERIMENT=nogreenteagc $(GO) env GOROOT >/dev/null 2>&1 && echo GOEXPERIMENT=nogreenteagc)
BUILD_IMP = $(OLDER_GC) CGO_CFLAGS="-O2 -g -D_FORTIFY_SOURCE=2" $(GO_BUILD) -buildmode=pie \
	-ldflags '$(SETTINGS) -linkmode=external -extldflags "-Wl,-z,relro,-z,now,-z,noexecstack,--as-needed,--error-unresolved-symbols $(PACK_RELOCATIONS)"'
# The driver calls sqlite3_error_offset if the builder has it, and RHEL 8 and 9 do not.
# We never read its result, so an older function of the same type stands in.
OLDER_SQLITE = CGO_CPPFLAGS="$(CGO_CPPFLAGS) -Dsqlite3_error_offset=sqlite3_errcode"

# The tests need root, and the Go that was found here.
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI,GOFLAGS,GOPROXY,PEER_IMP,PEER_SIGN,PEER_GLOME,PEER_TURNSTILE,PEER_HTTP_MESSAGE_SIGNATURES env "PATH=$$PATH")

.PHONY: all imptest deps test demo lint bench soak fuzz size clean

all:
	$(BUILD_IMP) -o $(BUILD)/imp ./cmd/imp
	$(OLDER_SQLITE) $(GO_BUILD) -ldflags '$(SETTINGS)' -o $(BUILD)/ ./cmd/imp-client ./cmd/imp-shell

# For flux-security's test suite. It takes its config from the environment: never install it.
imptest:
	$(BUILD_IMP) -tags imptest -o $(BUILD)/imptest/flux-imp ./cmd/imp

include packaging/install.mk
include test/vm/vmtest.mk

# Link the system's SQLite. Without this tag the driver compiles its own, which takes minutes.
override GOFLAGS := $(filter-out -tags=libsqlite3,$(shell $(GO) env GOFLAGS)) -tags=libsqlite3
export GOFLAGS

deps:
	@$(AS_ROOT) scripts/deps

test: deps
	$(AS_ROOT) $(GO) test -count=1 -timeout=30m $(TESTFLAGS) ./...
	$(AS_ROOT) $(GO) test -count=1 -timeout=30m $(TESTFLAGS) ./test/blackbox -old-kernel

demo: deps
	@$(AS_ROOT) $(GO) run ./test/demo

lint: deps
	@unformatted=$$(gofmt -l cmd internal signature test); test -z "$$unformatted" || { echo "gofmt: $$unformatted"; exit 1; }
	$(GO) vet ./...
	$(GO) vet -tags imptest ./cmd/imp ./internal/config
	$(GO) tool -modfile=tools/go.mod staticcheck -tags libsqlite3 ./...

bench: deps
	$(AS_ROOT) $(GO) run ./test/bench $(BENCHFLAGS)
	$(GO) test -run '^$$' -bench . -benchmem ./internal/kvenc ./internal/envelope ./internal/front/input

soak: deps
	$(AS_ROOT) $(GO) test -count=1 -timeout=60m -v -run TestSoak ./test/blackbox -soak=10000

FUZZTIME ?= 10m
fuzz: deps
	GO=$(GO) scripts/fuzz $(FUZZTIME)

# The lines of our own that the monitor is built from, without comments and blanks.
size:
	@$(GO) list -deps -f '{{if .Module}}{{if .Module.Main}}{{range .GoFiles}}{{$$.Dir}}/{{.}} {{end}}{{range .CgoFiles}}{{$$.Dir}}/{{.}} {{end}}{{range .CFiles}}{{$$.Dir}}/{{.}} {{end}}{{end}}{{end}}' \
		./internal/monitor ./internal/privsep/boot | xargs grep -cvE '^\s*($$|//|/\*|\*( |/|$$))' | \
		awk -F: '{ lines[$$1 ~ /\.c$$/ ? "C" : "Go"] += $$2 } END { print lines["Go"], "lines of Go,", lines["C"], "of C" }'

clean:
	rm -rf $(BUILD) dist
