// Package auditcmd tests `imp-client audit` on trails that the setuid imp wrote.
package auditcmd

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

// configure starts an empty trail. Jobs are `sh -c SCRIPT NAME`.
func configure(t testing.TB, more string) {
	testbed.Configure(t, fmt.Sprintf(`
[audit]
path = %q
[exec]
allowed-users = ["flux"]
allowed-shells = ["/bin/sh", "/absent"]
[run.prolog]
path = "/bin/true"
allowed-users = ["bob"]
%s`, testbed.AuditFile, more))
}

func job(name, script string) *exec.Cmd {
	return testbed.Owner.Command(testbed.Imp, "exec", "/bin/sh", "-c", script, name)
}

func launch(t *testing.T, j, name, script string) testbed.Result {
	t.Helper()
	return testbed.Run(t, job(name, script), testbed.Input(j))
}

// hold starts a job, and returns the function that ends it.
func hold(t *testing.T, j, name string) (release func()) {
	gate, open, err := os.Pipe()
	testbed.Must(t, err)
	defer gate.Close()
	cmd := job(name, "echo; cat <&3")
	cmd.Stdin, cmd.ExtraFiles = strings.NewReader(testbed.Input(j)), []*os.File{gate}
	running, err := cmd.StdoutPipe()
	testbed.Must(t, err)
	testbed.Must(t, cmd.Start())
	_, err = io.ReadFull(running, make([]byte, 1))
	testbed.Must(t, err)
	release = sync.OnceFunc(func() { open.Close(); testbed.Wait(t, cmd) })
	t.Cleanup(release)
	return release
}

func auditAs(t *testing.T, user testbed.User, args ...string) testbed.Result {
	t.Helper()
	return testbed.Run(t, user.Command(testbed.Client, append([]string{"audit"}, args...)...), "")
}

// pipeTo lists input, as a user who cannot read the node's own trail.
func pipeTo(t *testing.T, input string, args ...string) testbed.Result {
	t.Helper()
	return testbed.Run(t, testbed.Other.Command(testbed.Client, append([]string{"audit", "--file", "-"}, args...)...), input)
}

// A row is a line of --json, as docs/audit.md promises it.
type row struct {
	ID, Host, Job, Outcome, Name, Reason, Verdict, Fault string
	Time                                                 time.Time
	State                                                string
	Runs, PID                                            int
	Elapsed                                              float64
	Replayed                                             bool
	Records                                              []record.Record
}

// String is the job's name, its outcome and its flags.
func (r row) String() string {
	name := r.Name
	if args := r.Records[0].Args; len(args) > 0 {
		name = args[len(args)-1]
	}
	text := name + " " + r.Outcome
	if r.Replayed {
		text += fmt.Sprint(" replay:", r.Runs)
	}
	return strings.TrimSpace(text + " " + r.Verdict)
}

func parse(t *testing.T, out string) (rows []row) {
	t.Helper()
	for line := range strings.Lines(out) {
		var r row
		testbed.Must(t, json.Unmarshal([]byte(line), &r))
		rows = append(rows, r)
	}
	return rows
}

// list requires a listing without warnings.
func list(t *testing.T, args ...string) []row {
	t.Helper()
	r := auditAs(t, testbed.Root, append(args, "--json")...)
	if r.Stderr != "" {
		t.Fatalf("audit %q: %s", args, r.Stderr)
	}
	return parse(t, r.OK(t))
}

func expect(t *testing.T, rows []row, want ...string) {
	t.Helper()
	var got []string
	for _, r := range rows {
		got = append(got, r.String())
	}
	if !slices.Equal(got, want) {
		t.Fatalf("listed %q, want %q", got, want)
	}
}

// follow starts `audit --follow` until the test ends.
func follow(t *testing.T, args ...string) *bufio.Scanner {
	cmd := testbed.Root.Command(testbed.Client, append([]string{"audit", "--follow"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	testbed.Must(t, err)
	testbed.Must(t, cmd.Start())
	t.Cleanup(func() { cmd.Process.Kill(); cmd.Wait() })
	testbed.Must(t, out.(*os.File).SetDeadline(time.Now().Add(testbed.Patience)))
	return bufio.NewScanner(out)
}

func readTrail(t testing.TB) string { return readFile(t, testbed.AuditFile) }

func readFile(t testing.TB, path string) string {
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	return string(text)
}

// rotate renames the live file, as logrotate does.
func rotate(t *testing.T, suffix string) string {
	name := testbed.AuditFile + suffix
	testbed.Must(t, os.Rename(testbed.AuditFile, name))
	t.Cleanup(func() { os.Remove(name); os.Remove(name + ".gz") })
	return name
}
