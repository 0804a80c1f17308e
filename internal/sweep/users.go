package sweep

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/private"
)

// ErrInUse means that a job has outlived its monitor.
var ErrInUse = errors.New("it still uses the folder")

var errEnded = errors.New("the process has ended")

// A userSearch looks, in one pass over the processes, for those that still have a job folder.
type userSearch struct {
	wanted  map[string]bool             // by the folder's key
	byFiles map[private.Identity]string // the keys, by the folder that was bound
	users   map[string]string           // a pid, by key
}

// keyOf is a job folder's name without the host, which the kernel may spell with escapes.
func keyOf(name string) string {
	key, _, _ := strings.Cut(name, "@")
	return key
}

// run returns an error if it cannot know that it has found all the folders that are in use.
//
// A process that ends before we look at it may have left a child that our list
// lacks. So we list the processes again, until none of the new ones has ended.
func (u *userSearch) run() error {
	const rounds = 20
	seen := map[string]bool{}
	for range rounds {
		names, err := node.List(unix.AT_FDCWD, "/proc", -1)
		if err != nil {
			return fmt.Errorf("cannot list the processes: %w", err)
		}
		settled := true
		for _, pid := range names {
			if seen[pid] || strings.Trim(pid, "0123456789") != "" {
				continue
			}
			seen[pid] = true
			if err := u.checkProcess(pid); err == errEnded {
				settled = false
			} else if err != nil {
				return fmt.Errorf("process %s: %w", pid, err)
			}
		}
		if settled {
			return nil
		}
	}
	return errors.New("processes come and go too fast to tell whether one still uses it")
}

// checkProcess asks the first thread. If that has exited it shows no mounts, and another is asked.
func (u *userSearch) checkProcess(pid string) error {
	process := "/proc/" + pid
	if err := u.checkThread(pid, process); err != errEnded {
		return err
	}
	threads, err := node.List(unix.AT_FDCWD, process+"/task", -1)
	if err != nil {
		return endedOr(err)
	}
	for _, tid := range threads {
		if err := u.checkThread(pid, process+"/task/"+tid); err != errEnded {
			return err
		}
	}
	if len(threads) > 1 { // they may have started others meanwhile
		return errors.New("its threads come and go too fast to tell whether it still uses it")
	}
	return errEnded
}

func (u *userSearch) checkThread(pid, thread string) error {
	mountinfo, err := os.Open(thread + "/mountinfo")
	if err != nil {
		return endedOr(err)
	}
	defer mountinfo.Close()
	if err := u.checkMounts(pid, mountinfo); err != nil {
		return endedOr(err)
	}
	// The mountinfo of a thread that has changed its root leaves out the mounts above that, though its root
	// or its working folder may lie there. In the usual case no file system is asked, since one might hang.
	if root, _ := os.Readlink(thread + "/root"); root != "/" {
		u.checkLink(pid, thread+"/root")
		u.checkLink(pid, thread+"/cwd")
	}
	return nil
}

// checkMounts looks for the folders' names. Most file systems show one as a mount's root, and NFS as its source.
// A mount point in a folder is no use of it. Users shape this text, so it is never held whole.
func (u *userSearch) checkMounts(pid string, mountinfo io.Reader) error {
	const mountPoint, longestLine = 4, 64 << 20
	lines := bufio.NewScanner(mountinfo)
	lines.Buffer(nil, longestLine)
	for lines.Scan() {
		line := lines.Text()
		if !strings.Contains(line, "/"+private.Prefix) {
			continue
		}
		for i, field := range strings.Split(line, " ") {
			for name := range strings.SplitSeq(field, "/") {
				if i != mountPoint && u.wanted[keyOf(name)] {
					u.users[strings.Clone(keyOf(name))] = pid
				}
			}
		}
	}
	return lines.Err()
}

// checkLink follows a link of /proc, and goes up from there. One that we may not follow does not count.
func (u *userSearch) checkLink(pid, link string) {
	const asPath = unix.O_PATH | unix.O_CLOEXEC
	var below private.Identity
	for dir, err := unix.Open(link, asPath, 0); err == nil; {
		here, unknown := private.Identify(dir, ".")
		if unknown != nil || here == below { // the top is its own parent
			unix.Close(dir)
			return
		}
		if key, found := u.byFiles[here]; found {
			u.users[key] = pid
		}
		child := dir
		dir, err = unix.Openat(child, "..", asPath, 0)
		unix.Close(child)
		below = here
	}
}

// endedOr turns what /proc says of a thread that has exited into errEnded.
func endedOr(err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) {
		return errEnded
	}
	return err
}
