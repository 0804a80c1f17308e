package private

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/trust"
)

const asFolder = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC

// A View is the node's folders as one process sees them. PAM may have given the job other mounts than ours.
type View struct {
	process   string // its folder in /proc
	root      string // where its "/" is, or empty for our own
	mountinfo string // as last read
	opened    []int
}

// ViewOf returns the view of a process, or ours if pid is 0.
func ViewOf(pid int) *View {
	if pid == 0 {
		return &View{process: "/proc/self"}
	}
	process := "/proc/" + strconv.Itoa(pid)
	return &View{process: process, root: process + "/root"}
}

// Close closes every Dir that v has opened. A PAM module may want to unmount them.
func (v *View) Close() {
	for _, fd := range v.opened {
		unix.Close(fd)
	}
}

// mountOf returns the mount that d is on. It reads mountinfo anew if that lacks it: opening d may
// have had autofs mount it, and before Linux 5.8 a reader can miss a line while mounts change.
func (v *View) mountOf(d *Dir) (Mount, error) {
	id, err := mountID(d.FD)
	for reads := 0; err == nil; reads++ {
		if m, found := findMount(v.mountinfo, id); found && isWithin(d.Path, m.Point) {
			return m, nil
		} else if reads == 5 {
			return Mount{}, errors.New("mountinfo does not list its mount")
		}
		v.mountinfo, err = node.Read(v.process + "/mountinfo")
	}
	return Mount{}, fmt.Errorf("looking for its mount in %s: %w", v.process, err)
}

// A Dir is a folder of the node's that only root can have put there.
type Dir struct {
	FD    int    // open until its View is closed
	Path  string // with no links
	Mount Mount
	way   []string // see trust.Resolve
	stat  unix.Stat_t
	fs    unix.Statfs_t
	rules rules
}

// openTrusted is trust.Resolve, with a descriptor that can be read.
func openTrusted(root, dir string) (fd int, way []string, err error) {
	found, way, err := trust.Root.Resolve(root, dir)
	if err != nil {
		return -1, nil, err
	}
	defer unix.Close(found)
	fd, err = unix.Openat(found, ".", asFolder, 0)
	return fd, way, err
}

// Open opens a folder, if it and those above it are root's.
func (v *View) Open(name string) (*Dir, error) {
	fd, way, err := openTrusted(v.root, name)
	if err != nil {
		return nil, err
	}
	v.opened = append(v.opened, fd)
	d := &Dir{FD: fd, Path: way[len(way)-1], way: way, rules: rulesOf(fd)}
	d.Mount, err = v.mountOf(d)
	if err := cmp.Or(err, unix.Fstat(fd, &d.stat), unix.Fstatfs(fd, &d.fs)); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Dir) isMountPoint() bool { return d.Mount.Point == d.Path }

// isWithin reports whether path is dir, or lies below it. Both are clean.
func isWithin(path, dir string) bool { return dir == "/" || strings.HasPrefix(path+"/", dir+"/") }

// isShared reports whether others than root may write here, as in /tmp. Cleaners walk such folders.
func (d *Dir) isShared() bool { return d.stat.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0 }

// openOnMount opens a folder in dir that is no link, and is on that mount. A device number would
// not tell a bind mount. The first open has no effect on whatever else may be there.
func openOnMount(dir int, name, mount string) (int, error) {
	found, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(found)
	if id, err := mountID(found); err != nil {
		return -1, err
	} else if id != mount {
		return -1, fmt.Errorf("something is mounted there: %w", unix.EBUSY)
	}
	return unix.Openat(found, ".", asFolder, 0)
}

// An Identity tells a folder from every other that exists.
type Identity struct{ device, inode uint64 }

// Identify does not follow the last name.
func Identify(dir int, name string) (Identity, error) {
	var st unix.Stat_t
	err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	return Identity{st.Dev, st.Ino}, err
}
