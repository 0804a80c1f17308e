package testbed

import (
	"bytes"
	"crypto/fips140"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A User exists only in the testbed. Its primary group has its name and number.
type User struct {
	Name   string
	ID     uint32
	Groups []uint32 // beside that one
}

// The users.
var (
	Root  = User{Name: "root"}
	Owner = User{Name: "flux", ID: 61001}
	Guest = User{Name: "alice", ID: 61002, Groups: []uint32{61011, 61012}}
	Other = User{Name: "bob", ID: 61003, Groups: []uint32{61012}}
)

// Patience is how long a test waits for something that must happen. It is no
// measure of speed.
var Patience = func() time.Duration {
	asked, _ := time.ParseDuration(os.Getenv(patienceVariable))
	return max(asked, time.Minute)
}()

// Command prepares a program to run as u in a session of its own, in "/", with
// only PATH in its environment.
func (u User) Command(path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Dir, cmd.Env = "/", []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: &syscall.Credential{Uid: u.ID, Gid: u.ID, Groups: u.Groups}}
	cmd.WaitDelay = Patience
	return cmd
}

// Sign returns the J that `imp-client sign ARGS` makes of payload as u.
func (u User) Sign(t testing.TB, payload string, args ...string) string {
	t.Helper()
	return strings.TrimSpace(Run(t, u.Command(Client, append([]string{"sign"}, args...)...), payload).OK(t))
}

// Input is J as the IMP takes it.
func Input(j string) string { return `{"J":"` + j + `"}` }

// A Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	Status         syscall.WaitStatus
}

// Run runs cmd to its end, with stdin as its input unless it has one.
func Run(t testing.TB, cmd *exec.Cmd, stdin string) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	if cmd.Stdin == nil {
		cmd.Stdin = strings.NewReader(stdin)
	}
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	Must(t, cmd.Start())
	status := Wait(t, cmd)
	return Result{stdout.String(), stderr.String(), status}
}

// Wait waits for cmd, and fails the test if it hangs.
func Wait(t testing.TB, cmd *exec.Cmd) syscall.WaitStatus {
	t.Helper()
	watchdog := time.AfterFunc(Patience, func() { cmd.Process.Kill() })
	cmd.Wait()
	if !watchdog.Stop() {
		t.Fatalf("%v hangs", cmd.Args)
	}
	return cmd.ProcessState.Sys().(syscall.WaitStatus)
}

// OK requires success, and returns stdout.
func (r Result) OK(t testing.TB) string {
	t.Helper()
	if r.Status != 0 {
		t.Fatalf("wait status %#x\nstdout: %.2000s\nstderr: %.2000s", int(r.Status), r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Refused requires exit status 1, no output, and one line on stderr with each phrase in it.
func (r Result) Refused(t testing.TB, phrases ...string) {
	t.Helper()
	r.Failed(t, 1, phrases...)
}

// Failed is Refused with another exit status.
func (r Result) Failed(t testing.TB, code int, phrases ...string) {
	t.Helper()
	ok := r.Status.ExitStatus() == code && r.Stdout == "" && strings.Count(r.Stderr, "\n") == 1
	for _, phrase := range phrases {
		ok = ok && strings.Contains(r.Stderr, phrase)
	}
	if !ok {
		t.Fatalf("want exit %d and one line with %q; got wait status %#x\nstdout: %.2000s\nstderr: %.2000s", code, phrases, int(r.Status), r.Stdout, r.Stderr)
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// NeedGLOME skips the rest of a test where only FIPS-approved algorithms may run.
func NeedGLOME(t testing.TB) {
	t.Helper()
	if fips140.Enforced() {
		t.Skip("FIPS 140-only mode forbids X25519")
	}
}

// Eventually waits until done reports true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// TempDir returns a folder of root's that every user can enter, until the test ends.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/run/tmp", "")
	Must(t, err)
	Must(t, os.Chmod(dir, 0o755))
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// WriteFile writes a file of root's, and its folders, and returns its path.
// When the test ends, what was there before is put back.
func WriteFile(t testing.TB, path, content string, mode os.FileMode) string {
	t.Helper()
	before, err := os.ReadFile(path)
	info, _ := os.Stat(path)
	t.Cleanup(func() {
		if os.RemoveAll(path); err == nil {
			os.WriteFile(path, before, info.Mode())
		}
		BackdateConfig()
	})
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	syscall.ForkLock.RLock() // a child that held it open would make it busy to execute
	defer syscall.ForkLock.RUnlock()
	Must(t, os.WriteFile(path, []byte(content), mode))
	Must(t, os.Chmod(path, mode))
	BackdateConfig()
	return path
}

// BackdateConfig spares the next launch the wait that follows a fresh change of a config file or folder.
func BackdateConfig() {
	filepath.WalkDir(filepath.Dir(ConfigFile), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && (entry.IsDir() || entry.Type().IsRegular() && strings.HasSuffix(path, ".toml")) {
			os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour))
		}
		return nil
	})
}

// Configure replaces imp.toml until the test ends, and starts an empty audit file.
func Configure(t testing.TB, toml string) {
	t.Helper()
	WriteFile(t, ConfigFile, toml, 0o644)
	Must(t, os.RemoveAll(AuditFile))
}
