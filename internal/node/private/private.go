// Package private gives a job folders of its own, such as /tmp, and removes them.
//
// The job's DIR is the node's DIR/imp-job-ID-RANDOM@HOST/files, so it is the same
// kind of storage under the same restrictions. The outer folder is root's, with mode
// 0700: nobody else can enter it, or make one that passes for it. Its monitor
// holds a lock on it, and makes "files" only once it has that lock.
package private

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/trust"
)

const (
	prefix = "imp-job-"
	inner  = "files"
)

// A Folder is the outer folder of one job, locked.
type Folder struct {
	parent, fd int
	mount      string // which both are on
	dir, name  string
	like       unix.Stat_t // of dir
}

// Folders are those of one job.
type Folders []Folder

// Make makes a folder for each of dirs. root is where the job's "/" is, or empty
// for our own. After an error it returns those that it made.
func Make(root string, dirs []string, id string) (made Folders, err error) {
	for _, dir := range dirs {
		f := Folder{dir: dir}
		if f.parent, err = trust.Root.OpenShared(root, dir); err == nil {
			f.mount, err = mountOf(f.parent), unix.Fstat(f.parent, &f.like)
		}
		if err == nil && slices.ContainsFunc(made, f.isLinkTo) {
			unix.Close(f.parent)
			continue
		}
		if err == nil {
			err = f.create(id)
		}
		if err == unix.ENOSPC || err == unix.EDQUOT { // perhaps of what earlier jobs left
			node.Each(f.parent, ".", f.sweep)
			err = f.create(id)
		}
		if err != nil {
			unix.Close(f.parent)
			return made, fmt.Errorf("private folder %s: %w", dir, err)
		}
		made = append(made, f)
	}
	return made, nil
}

func (f Folder) isLinkTo(other Folder) bool {
	return f.mount == other.mount && f.like.Dev == other.like.Dev && f.like.Ino == other.like.Ino
}

// create gives each folder a random name of its own, since anyone can see the last.
func (f *Folder) create(id string) error {
	random, err := node.RandomHex(8)
	if err != nil {
		return err
	}
	f.name = prefix + id + "-" + random + "@" + node.Name()
	if err := unix.Mkdirat(f.parent, f.name, 0o700); err != nil {
		return err
	}
	if err = f.open(); err != nil {
		unix.Unlinkat(f.parent, f.name, unix.AT_REMOVEDIR)
	} else if err = f.furnish(); err != nil {
		Folders{*f}.Remove()
	}
	return err
}

// open opens an outer folder, if that is what the name leads to.
func (f *Folder) open() (err error) {
	if f.fd, err = f.enter(f.parent, f.name); err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Fstat(f.fd, &st); err != nil || st.Uid != 0 || st.Mode&0o777 != 0o700 {
		unix.Close(f.fd)
		return errors.New("its file system does not keep a folder to root alone")
	}
	return nil
}

// furnish makes the inner folder like the node's.
func (f *Folder) furnish() error {
	const access = "system.posix_acl_access"
	err := cmp.Or(
		unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB),
		unix.Mkdirat(f.fd, inner, 0o700),
		unix.Fchownat(f.fd, inner, int(f.like.Uid), int(f.like.Gid), 0),
		unix.Fchmodat(f.fd, inner, f.like.Mode&0o7777, 0),
	)
	acl := make([]byte, 4096)
	if size, _ := unix.Getxattr(fmt.Sprint("/proc/self/fd/", f.parent), access, acl); err == nil && size > 0 {
		err = unix.Setxattr(fmt.Sprint("/proc/self/fd/", f.fd, "/", inner), access, acl[:size], 0)
	}
	return err
}

// Mounts returns each folder's source and target.
func (all Folders) Mounts() (pairs []string) {
	for _, f := range all {
		pairs = append(pairs, path.Join(f.dir, f.name, inner), f.dir)
	}
	return pairs
}

// Close lets go of the node's folders, which a PAM module may want to unmount.
func (all Folders) Close() {
	for _, f := range all {
		unix.Close(f.parent)
	}
}

// Sweep removes what earlier jobs left beside these folders, and closes each as Close does.
// It may run while they are removed.
func (all Folders) Sweep() {
	for _, f := range all {
		node.Each(f.parent, ".", f.sweep)
		unix.Close(f.parent)
	}
}

// sweep leaves another node's folder alone: on shared storage, its lock and its job cannot be seen from here.
func (f Folder) sweep(name string) (goOn bool) {
	if f.name = name; strings.HasPrefix(name, prefix) && strings.HasSuffix(name, "@"+node.Name()) && f.claim() {
		Folders{f}.Remove()
	}
	return true
}

// claim locks an outer folder that has lost its monitor and its job.
func (f *Folder) claim() bool {
	if f.open() != nil {
		return false
	}
	var st unix.Stat_t
	unix.Fstat(f.fd, &st)
	beingMade := unix.Fstatat(f.fd, inner, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) != nil && time.Since(time.Unix(st.Mtim.Unix())) < time.Hour
	if beingMade || unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB) != nil || f.isMounted() {
		unix.Close(f.fd)
		return false
	}
	return true
}

// isMounted reports whether some process still has f: a job can outlive a killed monitor.
// It looks for the name without its host, which the kernel may spell with escapes.
func (f *Folder) isMounted() bool {
	pids, err := node.List(unix.AT_FDCWD, "/proc", -1)
	return err != nil || slices.ContainsFunc(pids, func(pid string) bool {
		mounts, err := node.Read("/proc/" + pid + "/mountinfo")
		return err == unix.EMFILE || err == unix.ENOMEM || strings.Contains(mounts, "/"+strings.SplitAfter(f.name, "@")[0])
	})
}
