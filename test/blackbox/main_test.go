// Package blackbox tests the installed setuid IMP from outside, as Flux and
// people use it. With PEER_IMP=/path/to/flux-imp it tests that IMP instead, and
// skips each test of a deliberate difference. docs/switching.md lists those that a site can meet.
package blackbox

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

const (
	probe     = "/run/tmp/probe"
	clockShim = "/run/tmp/clock.so"
	execFile  = "/etc/flux/imp/conf.d/test.toml"
	signFile  = "/etc/flux/security/conf.d/sign.toml"
	signTable = "[sign]\nmax-ttl = 1209600\ndefault-type = \"munge\"\nallowed-types = [\"munge\"]\n"
)

var (
	imp                 = testbed.FluxImp
	owner, guest, other = testbed.Owner, testbed.Guest, testbed.Other
	must                = testbed.Must
	run                 = testbed.Run
	write               = testbed.WriteFile
	eventually          = testbed.Eventually
)

func TestMain(m *testing.M) { testbed.Main(m) }

var oldKernel = flag.Bool("old-kernel", false, "deny the IMP and its jobs every system call that Linux 4.18 lacks")

// site configures the node as one that has the C IMP's files. more follows the keys of [exec].
func site(t *testing.T, more ...string) {
	t.Helper()
	prepare()
	write(t, signFile, signTable, 0o644)
	write(t, execFile, fmt.Sprintf("[exec]\nallowed-users = [\"flux\"]\nallowed-shells = [\"/bin/sh\", \"/bin/cat\", \"id\", \"/run/tmp/shell\", %q, %q]\n%s\n",
		probe, testbed.Shell, strings.Join(more, "\n")), 0o644)
	must(t, os.RemoveAll(testbed.AuditFile))
}

// ours marks a test of something that the C IMP does otherwise.
func ours(t *testing.T) {
	t.Helper()
	if os.Getenv("PEER_IMP") != "" {
		t.Skip("we differ from the C IMP here on purpose")
	}
}

// mostlyWaits marks a test that spends seconds on our own deadlines. The runs that
// repeat the tests for another kernel or another Go leave it out.
func mostlyWaits(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("this mostly waits")
	}
}

// request returns the input for a new job of the guest's.
func request(t *testing.T, signFlags ...string) string {
	t.Helper()
	return testbed.Input(guest.Sign(t, "the secret jobspec", signFlags...))
}

func impExec(args ...string) *exec.Cmd {
	return owner.Command(imp, append([]string{"exec"}, args...)...)
}

func shell(script string) *exec.Cmd { return impExec("/bin/sh", "-c", script) }

// launch runs a job that prints who it is.
func launch(t *testing.T, input string) testbed.Result {
	t.Helper()
	return run(t, shell("id -un"), input)
}

func launches(t *testing.T, input string) {
	t.Helper()
	equal(t, launch(t, input).OK(t), "alice\n")
}

// after has the owner's shell run setup, and then become cmd.
func after(setup string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Path, cmd.Args = "/bin/bash", append([]string{"bash", "-c", setup + "\nexec \"$@\"", "bash"}, cmd.Args...)
	return cmd
}

// inNamespace has root run setup in a mount namespace of its own, and then become cmd, as the owner.
func inNamespace(setup string, cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr.Credential = nil
	cmd.Path, cmd.Args = "/usr/bin/unshare", append([]string{"unshare", "--mount", "sh", "-euc",
		setup + "\nexec setpriv --reuid flux --regid flux --clear-groups \"$@\"", "sh"}, cmd.Args...)
	return cmd
}

func withEnv(cmd *exec.Cmd, env ...string) *exec.Cmd {
	cmd.Env = append(cmd.Env, env...)
	return cmd
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %#v\nwant %#v", got, want)
	}
}

func contains(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("no %q in:\n%.3000s", phrase, text)
		}
	}
}

func lacks(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if strings.Contains(text, phrase) {
			t.Fatalf("%q in:\n%.3000s", phrase, text)
		}
	}
}

// read returns "" for a file that is not there.
func read(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

// records returns the audit file, every line of which must be a record.
func records(t *testing.T) (all []record.Record) {
	t.Helper()
	for line := range strings.Lines(read(testbed.AuditFile)) {
		var r record.Record
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatalf("%v: %q", err, line)
		}
		all = append(all, r)
	}
	return all
}

func lastRecord(t *testing.T) record.Record {
	t.Helper()
	all := records(t)
	if len(all) == 0 {
		t.Fatal("the audit file is empty")
	}
	return all[len(all)-1]
}

func events(t *testing.T) string {
	t.Helper()
	var names []string
	for _, r := range records(t) {
		names = append(names, string(r.Event))
	}
	return strings.Join(names, " ")
}
