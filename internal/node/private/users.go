package private

import (
	"errors"
	"fmt"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// ErrInUse means that a job has outlived its monitor.
var ErrInUse = errors.New("it still uses the folder")

var errEnded = errors.New("the process has ended")

// checkUnused returns an error if some process has o's inner folder, or if that cannot be known.
//
// A process that ends before we look at it may have left a child that our list
// lacks. So we list the processes again, until none of the new ones has ended.
func (o *outer) checkUnused() error {
	const rounds = 20
	seen := map[string]bool{}
	for range rounds {
		names, err := node.List(unix.AT_FDCWD, "/proc", -1)
		if err != nil {
			return fmt.Errorf("cannot list the processes: %w", err)
		}
		settled := true
		for _, pid := range names {
			if seen[pid] || !isNumber(pid) {
				continue
			}
			seen[pid] = true
			if err := o.checkProcess("/proc/" + pid); err == errEnded {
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

func isNumber(name string) bool { return strings.Trim(name, "0123456789") == "" }

// checkProcess asks the first thread. If that has exited it shows no mounts, and another is asked.
func (o *outer) checkProcess(process string) error {
	if err := o.checkThread(process); err != errEnded {
		return err
	}
	threads, err := node.List(unix.AT_FDCWD, process+"/task", -1)
	if err != nil {
		return endedOr(err)
	}
	for _, tid := range threads {
		if err := o.checkThread(process + "/task/" + tid); err != errEnded {
			return err
		}
	}
	if len(threads) > 1 { // they may have started others meanwhile
		return errors.New("its threads come and go too fast to tell whether it still uses it")
	}
	return errEnded
}

func (o *outer) checkThread(thread string) error {
	mounts, err := node.Read(thread + "/mountinfo")
	if err != nil {
		return endedOr(err)
	}
	if o.isMountedIn(mounts) || o.holdsJailed(thread) {
		return ErrInUse
	}
	return nil
}

// isMountedIn looks for o's name without the host, which the kernel may spell with escapes. Most
// file systems show it as a mount's root, and NFS as its source. A mount point in o is no use of o.
func (o *outer) isMountedIn(mountinfo string) bool {
	const mountPoint = 4
	name, _, _ := strings.Cut(path.Base(o.path), "@")
	for line := range strings.Lines(mountinfo) {
		for i, field := range strings.Split(line, " ") {
			if i != mountPoint && strings.Contains(field, "/"+name+"@") {
				return true
			}
		}
	}
	return false
}

// holdsJailed is for a thread that has changed its root. Its mountinfo then leaves out the mount
// of o, though its root or its working folder may lie there.
func (o *outer) holdsJailed(thread string) bool {
	if n, err := unix.Readlink(thread+"/root", make([]byte, 2)); err == nil && n == len("/") {
		return false // the usual case, in which no file system is asked that might hang
	}
	return o.holds(thread+"/root") || o.holds(thread+"/cwd")
}

// holds reports whether a link of /proc leads into o. One that we may not follow does not count.
func (o *outer) holds(link string) bool {
	files, err := identify(o.fd, inner)
	if err != nil {
		return false // there is nothing to use
	}
	const asPath = unix.O_PATH | unix.O_CLOEXEC
	var below identity
	for dir, err := unix.Open(link, asPath, 0); err == nil; {
		here, unknown := identify(dir, ".")
		if unknown != nil || here == files || here == below { // the top is its own parent
			unix.Close(dir)
			return here == files
		}
		child := dir
		dir, err = unix.Openat(child, "..", asPath, 0)
		unix.Close(child)
		below = here
	}
	return false
}

// endedOr turns what /proc says of a thread that has exited into errEnded.
func endedOr(err error) error {
	if err == unix.ENOENT || err == unix.ESRCH || err == unix.EINVAL {
		return errEnded
	}
	return err
}
