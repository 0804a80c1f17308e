PREFIX        ?= /usr/local
BINDIR        ?= $(PREFIX)/bin
LIBEXECDIR    ?= $(PREFIX)/libexec
SYSCONFDIR    ?= /etc
LOCALSTATEDIR ?= /var
BUILD         ?= build
GO            ?= go

# 1.2.3 at the tag v1.2.3, 1.2.3+4.gabcdef0 after it, 0.0.0+COUNT.gabcdef0 with no tag.
VERSION ?= $(shell scripts/version)

# The tests need root, and the Go that was found here.
AS_ROOT = $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI,GOFLAGS,GOPROXY,FLUX_PREFIX,PEER_VECTORS,PEER_IMP,PEER_GLIBC,PEER_SIGN,PEER_GLOME,PEER_TURNSTILE,PEER_HTTP_MESSAGE_SIGNATURES env "PATH=$$PATH")

.PHONY: deps check quick test test-newest-go test-fips packagetest demo lint bench soak fuzz size clean

include build.mk
include packaging/install.mk
include test/vm/vmtest.mk

# Link the system's SQLite. Without this tag the driver compiles its own, which takes minutes.
override GOFLAGS := $(filter-out -tags=libsqlite3,$(shell $(GO) env GOFLAGS)) -tags=libsqlite3
export GOFLAGS

# Each target installs only the Debian packages that it needs. This one installs those of the build.
deps:
	@scripts/deps build $(word 2,$(CROSS))

deps-%:
	@scripts/deps $*

# What a package's build can run: it needs no root, no munged and no network.
check: all
	$(GO) test -trimpath ./internal/config/... ./internal/envelope ./internal/glome ./internal/kvenc ./internal/monitor/policy ./internal/safetext
	$(if $(FOREIGN),,$(BUILD)/imp-client --version)

# The linters, the unit tests, and a launch from end to end with its refusals, signals and records.
QUICK_TESTS = JobRunsAsItsSigner|TheTwoHalves|ExitStatus|Helper$$|BadSignatures|PolicyRefusals|EveryRefusal|UntrustedConfig|\
SignalsReach|CancelBeforeThe|KilledFrontTakes|RecordsOf|RunAsRoot|PAMSessionSurrounds|PrivateFoldersAreEach|Revocation$$|ImportGraph

quick: lint deps-test
	$(GO) test ./cmd/... ./internal/... ./signature
	$(AS_ROOT) $(GO) test -count=1 ./test/blackbox -run '$(subst | ,|,$(QUICK_TESTS))'

# In the second run, undefined behaviour in our C kills the process.
TRAP = -fsanitize=undefined -fsanitize-undefined-trap-on-error

test: deps-test
	$(AS_ROOT) $(GO) test -count=1 -timeout=30m $(TESTFLAGS) $$($(GO) list ./... | grep -v /test/packaging)
	$(AS_ROOT) env CFLAGS='$(TRAP)' $(GO) test -count=1 -timeout=30m -short $(TESTFLAGS) ./test/blackbox -old-kernel

# The black-box tests again, with every program built by the newest Go that can be fetched.
test-newest-go: deps-test
	$(AS_ROOT) env GOTOOLCHAIN=$$(GO=$(GO) scripts/newest-go) $(GO) test -count=1 -timeout=30m -short $(TESTFLAGS) ./test/blackbox

# The tests of all that uses cryptography, with the tests and the programs in each of Go's FIPS modes.
# The mode "only" forbids GLOME, and TestStrictFIPSBuild sees how that fails. Another module cannot use our go.mod.
FIPS_TESTS_on   = $$($(GO) list ./internal/... ./signature ./test/approver ./test/auditcmd ./test/blackbox ./test/gateway)
FIPS_TESTS_only = $$(printf '%s\n' $(FIPS_TESTS_on) | grep -v -e /glome -e /approver)
test-fips: test-fips-on test-fips-only

test-fips-%: deps-test
	@mkdir -p $(BUILD) && cp go.mod $(BUILD)/fips-$*.mod && cp go.sum $(BUILD)/fips-$*.sum
	$(GO) mod edit -godebug=fips140=$* $(BUILD)/fips-$*.mod
	$(AS_ROOT) env GOFIPS140=certified GOFLAGS='$(GOFLAGS) -modfile=$(abspath $(BUILD))/fips-$*.mod' \
		$(GO) test -count=1 -timeout=30m -skip AnotherModule $(TESTFLAGS) $(FIPS_TESTS_$*)

packagetest: deps-packagetest
	$(AS_ROOT) $(GO) test -count=1 -timeout=30m $(TESTFLAGS) ./test/packaging

demo: deps-demo
	@$(AS_ROOT) $(GO) run ./test/demo

lint: deps lint-c
	@unformatted=$$(gofmt -l cmd internal signature test); test -z "$$unformatted" || { echo "gofmt: $$unformatted"; exit 1; }
	$(GO) vet ./...
	$(GO) vet -tags imptest ./cmd/imp ./internal/config
	$(GO) tool -modfile=tools/go.mod staticcheck -tags libsqlite3 ./...

bench: deps-bench
	$(AS_ROOT) $(GO) run ./test/bench $(BENCHFLAGS)
	$(GO) test -run '^$$' -bench . -benchmem ./internal/kvenc ./internal/envelope ./internal/front/input

soak: deps-test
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
