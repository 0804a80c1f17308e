package testbed

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

const mungedPath = "/usr/sbin/munged"

// A Munged is a real munged with a key of its own.
type Munged struct {
	Socket string
	Env    []string // for the next Start
	dir    string
	cmd    *exec.Cmd
}

// Munge is the testbed's munged, on the default socket.
var Munge *Munged

// NewMunged starts another, as of a foreign realm, until the test ends.
func NewMunged(t testing.TB) *Munged {
	t.Helper()
	m, err := startMunged(TempDir(t))
	Must(t, err)
	t.Cleanup(m.Stop)
	return m
}

func startMunged(dir string) (*Munged, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := os.WriteFile(dir+"/key", []byte(rand.Text()+rand.Text()), 0o600); err != nil {
		return nil, err
	}
	m := &Munged{Socket: dir + "/munge.socket.2", dir: dir}
	return m, m.Start()
}

// Start starts it again after Stop, with the same key.
func (m *Munged) Start() error {
	m.cmd = exec.Command(mungedPath, "--foreground", "--force", "--socket", m.Socket, "--key-file", m.dir+"/key",
		"--pid-file", m.dir+"/pid", "--seed-file", m.dir+"/seed")
	m.cmd.Env = m.Env
	if err := m.cmd.Start(); err != nil {
		return err
	}
	for range 3000 {
		if conn, err := net.Dial("unix", m.Socket); err == nil {
			return conn.Close()
		}
		time.Sleep(10 * time.Millisecond)
	}
	return fmt.Errorf("munged did not open %s", m.Socket)
}

// Stop ends it as its service manager would.
func (m *Munged) Stop() {
	// munged can miss a signal that comes just before it waits for a client.
	again := time.AfterFunc(2*time.Second, func() { m.cmd.Process.Kill() })
	defer again.Stop()
	m.cmd.Process.Signal(syscall.SIGTERM)
	m.cmd.Wait()
}
