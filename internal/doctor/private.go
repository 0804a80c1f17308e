package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node/private"
	"imp/internal/node/trust"
)

func (e *exam) checkPrivate() {
	c, dirs, file := e.Check("private"), e.config.Exec.Private.Dirs, e.origin("exec")
	if amended := e.config.Amended["exec"]; len(amended) > 0 {
		file = amended[len(amended)-1]
	}
	if len(dirs) == 0 {
		c.Add(ok, "not used: exec.private.dirs is empty")
		return
	}
	usable := true
	for _, dir := range dirs {
		fd, err := trust.Root.OpenShared("", dir)
		unix.Close(fd)
		usable = passesTrust(c, "private folder "+dir+": ", err, "create it, or correct exec.private.dirs in "+file) && usable
		for _, shell := range e.config.Exec.AllowedShells {
			if strings.HasPrefix(filepath.Clean(shell), dir+"/") {
				c.Add(fault, "the shell %s is in the private folder %s, where a job finds nothing; hint: install it elsewhere", shell, dir)
			}
		}
	}
	switch {
	case !usable:
		return
	case os.Geteuid() != 0:
		c.Add(skipped, "only root can make a job's folders"+needsRoot)
	default:
		c.Passes(tryPrivate(dirs), "mend that, or correct exec.private.dirs in "+file)
	}
	if !rootIsShared() {
		c.Add(warning, "/ is not a shared mount, so what the node mounts later does not reach a running job; hint: mount --make-rshared /")
	}
	c.Conclude("each job gets its own %s", strings.Join(dirs, ", "))
}

// tryPrivate makes the folders as a launch does, mounts them for one thread, and removes them.
func tryPrivate(dirs []string) error {
	folders, err := private.Make("", dirs, "doctor")
	if err == nil {
		mounted := make(chan error)
		go func() {
			runtime.LockOSThread() // for good, so that the thread ends with its namespace
			mounted <- mountAside(folders.Mounts())
		}()
		err = <-mounted
	}
	if _, unremoved := folders.Remove(); err == nil {
		return unremoved
	}
	return err
}

func mountAside(pairs []string) error {
	err := unix.Unshare(unix.CLONE_NEWNS)
	if err == nil {
		err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
	}
	if err != nil {
		return fmt.Errorf("private folder %s: no mount namespace: %w; hint: a container needs CAP_SYS_ADMIN", pairs[1], err)
	}
	for pair := range slices.Chunk(pairs, 2) {
		if err := unix.Mount(pair[0], pair[1], "", unix.MS_BIND, ""); err != nil {
			return fmt.Errorf("private folder %s: mount: %w", pair[1], err)
		}
		defer unix.Unmount(pair[1], unix.MNT_DETACH) // the first thread would stay, and doctor's /proc/self with it
	}
	return nil
}

// rootIsShared reports whether mounts propagate from this namespace's "/", or to it.
func rootIsShared() bool {
	table, _ := os.ReadFile("/proc/thread-self/mountinfo")
	shared := false
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > 6 && fields[4] == "/" {
			shared = strings.HasPrefix(fields[6], "shared:") || strings.HasPrefix(fields[6], "master:")
		}
	}
	return shared
}
