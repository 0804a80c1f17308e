// Package trust opens paths that nobody but root could have put there.
//
// A path is walked one descriptor at a time, so what is checked is what is used.
package trust

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
)

const maxLinks = 40

// A Fault says what makes a path untrustworthy, and the command that mends it.
type Fault struct {
	Path, Problem, Mend string
}

func (f *Fault) Error() string { return f.Unwrap().Error() }
func (f *Fault) Unwrap() error { return hint.New(f.Path+" "+f.Problem, f.Mend) }

// An Owner is trusted beside root. It is root itself in a process that has
// privilege to lose; a process without may also trust its own user.
type Owner uint32

// Root trusts nobody else.
const Root Owner = 0

// others are the bits that let somebody else change a file.
const others = unix.S_IWGRP | unix.S_IWOTH

// OpenFile opens a regular file. It, and every folder and link on the way, must
// belong to a trusted owner and be writable by nobody else; a sticky folder is
// fine. flags is unix.O_RDONLY, or unix.O_PATH to check alone.
func (o Owner) OpenFile(path string, flags int) (int, error) {
	place, _, err := o.walk("", path, others, nil)
	if err != nil {
		return -1, err
	}
	unix.Close(place) // nobody else can change what the path leads to
	return o.OpenIn(unix.AT_FDCWD, path, path, flags)
}

// OpenShared checks a folder as OpenFile checks those above a file, and returns
// an O_PATH descriptor. root is where "/" leads, or empty for our own.
func (o Owner) OpenShared(root, path string) (int, error) {
	fd, _, err := o.Resolve(root, path)
	return fd, err
}

// Resolve is OpenShared, and also returns the way there: each folder and link that
// was passed, as a clean path with no link above it. The last is the folder itself.
func (o Owner) Resolve(root, path string) (fd int, way []string, err error) {
	return o.walk(root, path+"/.", others, nil)
}

// OpenIn opens and checks a file in a folder that is trusted already.
// A file that it creates has mode 0600. Messages call it path.
func (o Owner) OpenIn(dir int, name, path string, flags int) (int, error) {
	// O_NONBLOCK: a FIFO must be refused, not waited for.
	fd, err := unix.Openat(dir, name, flags|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0o600)
	var st unix.Stat_t
	if err == nil {
		err = unix.Fstat(fd, &st)
	}
	switch {
	case err == unix.ELOOP:
		err = &Fault{path, "is a symbolic link", "put the file itself there, or name it"}
	case err != nil:
		err = &os.PathError{Op: "open", Path: path, Err: err}
	case st.Mode&unix.S_IFMT != unix.S_IFREG:
		err = &Fault{path, "is not a regular file", "remove it"}
	default:
		err = o.check(path, &st, others)
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// OpenDir opens, with O_PATH, a folder for records or state. It must belong to a
// trusted owner and be writable by nobody else. Folders above it may be writable by
// their group, as /var/log is on some systems: that group can take the folder
// away, but cannot supply one that passes.
func (o Owner) OpenDir(path string) (int, error) { return o.openDir(path, nil) }

func (o Owner) openDir(path string, create func(dir int, name string, last bool) error) (int, error) {
	dir, _, err := o.walk("", path+"/.", unix.S_IWOTH, create)
	if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	err = unix.Fstat(dir, &st)
	st.Mode &^= unix.S_ISVTX // in a sticky folder, others could get there first
	if err = cmp.Or(err, o.check(path, &st, others)); err != nil {
		unix.Close(dir)
		return -1, err
	}
	return dir, nil
}

// MakeDir is OpenDir, but first makes the folder and those on the way if they are
// missing. Each is made in a folder that has been checked.
func (o Owner) MakeDir(path string, mode uint32, group func() uint32) (int, error) {
	return o.openDir(path, func(dir int, name string, last bool) error {
		if !last {
			return unix.Mkdirat(dir, name, 0o755)
		}
		// With the group from the start: another launch may put a file there at once.
		// setfsgid(2) changes one thread, and reports no errors.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		was, _ := unix.SetfsgidRetGid(int(group()))
		defer unix.Setfsgid(was)
		return unix.Mkdirat(dir, name, mode)
	})
}

// walk returns an O_PATH descriptor of path, and its steps, having checked each. Links
// are followed if they are trusted too: /bin often is one. create, if any, makes what is missing.
func (o Owner) walk(root, path string, forbidden uint32, create func(dir int, name string, last bool) error) (fd int, way []string, err error) {
	if !strings.HasPrefix(path, "/") {
		cwd, err := unix.Getwd()
		if err != nil {
			return -1, nil, err
		}
		path = cwd + "/" + path
	}
	dir, at, links := unix.AT_FDCWD, "", 0
	for rest := path; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		shown := at + "/" + name
		if name == "" {
			name, shown = root+"/", "/"
		}
		way = append(way, filepath.Clean(shown))
		next, target, err := o.step(dir, name, shown, forbidden)
		if create != nil && errors.Is(err, unix.ENOENT) {
			if err = create(dir, name, rest == "."); err == nil || err == unix.EEXIST {
				next, target, err = o.step(dir, name, shown, forbidden)
			}
		}
		if target != "" {
			links++
		}
		if links > maxLinks {
			err = &os.PathError{Op: "open", Path: path, Err: unix.ELOOP}
		}
		switch {
		case err != nil:
			unix.Close(dir)
			return -1, nil, err
		case target != "":
			rest = target + "/" + strings.TrimLeft(rest, "/")
		default:
			unix.Close(dir)
			dir, at, rest = next, strings.TrimSuffix(shown, "/"), strings.TrimLeft(rest, "/")
		}
	}
	return dir, way, nil
}

// step checks one name in dir, and returns it, or its target if it is a link.
func (o Owner) step(dir int, name, path string, forbidden uint32) (fd int, target string, err error) {
	const flags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC
	// Only O_DIRECTORY makes autofs mount what is there.
	if fd, err = unix.Openat(dir, name, flags|unix.O_DIRECTORY, 0); err == unix.ENOTDIR {
		fd, err = unix.Openat(dir, name, flags, 0)
	}
	var st unix.Stat_t
	if err == nil {
		err = unix.Fstat(fd, &st)
	}
	if err != nil {
		return -1, "", &os.PathError{Op: "open", Path: path, Err: err}
	}
	if err = o.check(path, &st, forbidden); err == nil && st.Mode&unix.S_IFMT != unix.S_IFLNK {
		return fd, "", nil
	}
	defer unix.Close(fd)
	buf := make([]byte, unix.PathMax)
	n, unread := unix.Readlinkat(fd, "", buf)
	return -1, string(buf[:max(n, 0)]), cmp.Or(err, unread)
}

func (o Owner) check(path string, st *unix.Stat_t, forbidden uint32) error {
	kind := st.Mode & unix.S_IFMT
	sticky := kind == unix.S_IFDIR && st.Mode&unix.S_ISVTX != 0
	switch {
	case st.Uid != 0 && st.Uid != uint32(o):
		return &Fault{path, fmt.Sprintf("has insecure file ownership (uid %d, not root)", st.Uid), "chown -h root " + path}
	case st.Mode&forbidden != 0 && kind != unix.S_IFLNK && !sticky:
		return &Fault{path, fmt.Sprintf("has bad file permissions (%04o, writable by others)", st.Mode&0o7777), "chmod go-w " + path}
	}
	return nil
}
