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

// A view is the node's folders as one process sees them. PAM may have given the job other mounts than ours.
type view struct {
	process   string // its folder in /proc
	root      string // where its "/" is, or empty for our own
	mountinfo string // as last read
}

func viewOf(pid int) *view {
	if pid == 0 {
		return &view{process: "/proc/self"}
	}
	process := "/proc/" + strconv.Itoa(pid)
	return &view{process: process, root: process + "/root"}
}

// mountOf returns the mount that p is on. It reads mountinfo anew if that lacks it: opening p may
// have had autofs mount it, and before Linux 5.8 a reader can miss a line while mounts change.
func (v *view) mountOf(p *place) (mount, error) {
	id, err := mountID(p.fd)
	for reads := 0; err == nil; reads++ {
		if m, found := findMount(v.mountinfo, id); found && isWithin(p.path, m.point) {
			return m, nil
		} else if reads == 5 {
			return mount{}, errors.New("mountinfo does not list its mount")
		}
		v.mountinfo, err = node.Read(v.process + "/mountinfo")
	}
	return mount{}, fmt.Errorf("looking for its mount in %s: %w", v.process, err)
}

// A place is a folder of the node's that only root can have put there, held open.
type place struct {
	fd         int
	path       string   // with no links
	way        []string // see trust.Resolve
	stat       unix.Stat_t
	attributes attributes
	mount      mount
	inMemory   bool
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

func (v *view) open(dir string) (*place, error) {
	fd, way, err := openTrusted(v.root, dir)
	if err != nil {
		return nil, err
	}
	p := &place{fd: fd, path: way[len(way)-1], way: way}
	if err := p.examine(v); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *place) examine(v *view) (err error) {
	var fs unix.Statfs_t
	if err := cmp.Or(unix.Fstat(p.fd, &p.stat), unix.Fstatfs(p.fd, &fs)); err != nil {
		return err
	}
	p.inMemory = fs.Type == unix.TMPFS_MAGIC
	if p.mount, err = v.mountOf(p); err != nil {
		return err
	}
	p.attributes, err = attributesOf(p.fd)
	return err
}

func (p *place) close() { unix.Close(p.fd) }

// isWithin reports whether path is dir, or lies below it. Both are clean.
func isWithin(path, dir string) bool { return dir == "/" || strings.HasPrefix(path+"/", dir+"/") }

// isShared reports whether others than root may write here, as in /tmp. Cleaners walk such folders.
func (p *place) isShared() bool { return p.stat.Mode&(unix.S_IWGRP|unix.S_IWOTH) != 0 }

// enter opens a folder in dir that is no link, and is on that mount. A device number would
// not tell a bind mount. The first open has no effect on whatever else may be there.
func enter(dir int, name, mount string) (int, error) {
	found, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(found)
	if id, err := mountID(found); err != nil {
		return -1, err
	} else if id != mount {
		return -1, errMountPoint
	}
	return unix.Openat(found, ".", asFolder, 0)
}

var errMountPoint = fmt.Errorf("something is mounted there: %w", unix.EBUSY)

// An identity tells a folder from every other that exists.
type identity struct{ device, inode uint64 }

func identify(dir int, name string) (identity, error) {
	var st unix.Stat_t
	err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	return identity{st.Dev, st.Ino}, err
}
