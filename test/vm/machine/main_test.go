// Package machine tests the installed package on a whole machine: systemd as
// pid 1, cgroup controllers, sssd, autofs, PAM modules and a power cut. It
// changes that machine freely, so it runs only inside `make vmtest`.
package machine

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const (
	imp      = "/usr/libexec/imp/flux-imp"
	impShell = "/usr/libexec/imp/imp-shell"
	siteFile = "/etc/flux/imp/conf.d/site.toml"

	execTable = "[exec]\nallowed-users = [\"flux\"]\nallowed-shells = [\"/bin/sh\", \"" + impShell + "\"]\n"
)

var alice, bob = tb.Guest, tb.Other

func TestMain(m *testing.M) {
	if !strings.Contains(read("/proc/cmdline"), " imp.vmtest ") {
		fmt.Println("skipped: this needs a machine of its own; hint: make vmtest")
		return
	}
	os.MkdirAll("/run/tmp", 0o755) // for testbed.TempDir
	os.Exit(m.Run())
}

// site lets the owner launch until the test ends. more follows the keys of [exec].
func site(t *testing.T, more ...string) {
	t.Helper()
	forbidDenials(t)
	tb.WriteFile(t, siteFile, execTable+strings.Join(more, "\n")+"\n", 0o644)
}

// as runs a script, which must succeed, and returns its output without the last newline.
func as(t *testing.T, u tb.User, script string) string {
	t.Helper()
	return strings.TrimSuffix(tb.Run(t, u.Command("bash", "-euo", "pipefail", "-c", script), "").OK(t), "\n")
}

func root(t *testing.T, script string) string {
	t.Helper()
	return as(t, tb.Root, script)
}

// change runs a script as root, and another when the test ends.
func change(t *testing.T, script, undo string) {
	t.Helper()
	t.Cleanup(func() { root(t, undo) })
	root(t, script)
}

// await runs a script as root until it succeeds.
func await(t *testing.T, script string) {
	t.Helper()
	if r := tb.Run(t, tb.Root.Command("timeout", fmt.Sprint(tb.Patience.Seconds()-5), "bash", "-c", "until "+script+"; do sleep 0.3; done"), ""); r.Status != 0 {
		t.Fatalf("gave up waiting for: %s\n%.2000s", script, r.Stderr)
	}
}

// expect requires that got matches the regular expression as a whole.
func expect(t *testing.T, got, pattern string) {
	t.Helper()
	if !regexp.MustCompile(`(?s)^(` + pattern + `)$`).MatchString(got) {
		t.Fatalf("got:\n%.4000s\nwant: %s", got, pattern)
	}
}

func read(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

func unified() bool { return read("/sys/fs/cgroup/cgroup.controllers") != "" }

// lastRecord returns the audit file's last line, which must be a record of that event.
func lastRecord(t *testing.T, event record.Event) (r record.Record) {
	t.Helper()
	lines := strings.Split(strings.TrimSpace(read(tb.AuditFile)), "\n")
	last := lines[len(lines)-1]
	if err := json.Unmarshal([]byte(last), &r); err != nil || r.Event != event {
		t.Fatalf("the last record is no %s: %s", event, last)
	}
	return r
}
