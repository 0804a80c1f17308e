// Package privsep is what the front and the monitor share: the state that the
// caller passed, and the channel between them. Package boot makes the split.
package privsep

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A Process is one half of a split.
type Process struct {
	*Channel
	Name    string // what messages start with
	Monitor bool
	Sudo    bool // the real ids were taken from SUDO_USER
	Peer    int  // the other half's pid
	Caller  Caller
}

// Caller is the state that the caller passed. Neither half runs under its
// arguments or environment; they are kept for the programs that they start.
type Caller struct {
	UID  uint32   // as the kernel has it
	Args []string // without the program's name
	Env  []string // without what glibc removes at a setuid start, such as LD_PRELOAD
}

// LookupEnv finds a variable as getenv(3) would.
func (c Caller) LookupEnv(name string) (string, bool) {
	for _, entry := range c.Env {
		if key, value, ok := strings.Cut(entry, "="); ok && key == name {
			return value, true
		}
	}
	return "", false
}

// FluxJob returns the id of the job for which Flux started us, if it did. A process
// inside a job has that job's namespace too, but does not end its arguments with the id.
func (c Caller) FluxJob() (id string, underFlux bool) {
	id = c.Args[len(c.Args)-1]
	namespace, _ := c.LookupEnv("FLUX_KVS_NAMESPACE")
	_, err := strconv.ParseUint(id, 10, 64)
	return id, err == nil && namespace == "job-"+id
}

// IDs describes this process's real and effective ids. It is for the main
// goroutine: the monitor's other threads have root's real uid; see boot/threads.c.
func (p *Process) IDs() string {
	return fmt.Sprintf("uid=%d euid=%d gid=%d egid=%d", unix.Getuid(), unix.Geteuid(), unix.Getgid(), unix.Getegid())
}
