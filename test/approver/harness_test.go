// Package approver tests `imp-client keygen glome` and `imp-client approve`
// from outside. It needs neither root nor munged.
package approver

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/internal/glome"
	"imp/test/testbed"
)

const patience = time.Minute

var client string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "approver")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	client = filepath.Join(dir, "imp-client")
	if out, err := exec.Command("go", "build", "-o", client, "imp/cmd/imp-client").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, out))
	}
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// command has no controlling terminal, whatever the test has.
func command(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, client, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

type result struct {
	status         int
	stdout, stderr string
}

func run(t *testing.T, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := command(t, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (r result) failsWith(t *testing.T, status int, cause string) {
	t.Helper()
	if r.status != status || r.stdout != "" || strings.Count(r.stderr, "\n") != 1 || !strings.Contains(r.stderr, cause) {
		t.Errorf("got %+v, want status %d and one line with %q", r, status, cause)
	}
}

type site struct {
	keyFile string
	public  glome.PublicKey
}

func newSite(t *testing.T) site {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	public, err := glome.ParsePublicKey(run(t, "", "keygen", "glome", path).stdout)
	check(t, err)
	return site{path, public}
}

func (s site) challenge(t *testing.T, action string) *glome.Challenge {
	t.Helper()
	c, err := glome.NewChallenge(s.public, glome.Message{HostID: "node7", Action: action}, glome.Options{TagPrefix: 6})
	check(t, err)
	return c
}

// startAt runs imp-client at the terminal. The function returned waits for it.
func startAt(t *testing.T, term *testbed.Terminal, stdin io.Reader, stderr io.Writer, args ...string) func() result {
	var stdout strings.Builder
	cmd := command(t, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, &stdout, stderr
	term.Start(cmd)
	return func() result {
		cmd.Wait()
		return result{status: cmd.ProcessState.ExitCode(), stdout: stdout.String()}
	}
}
