package private

import (
	"cmp"
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// A removal empties one outer folder. Only root can enter that, and the job sees no more than a
// bind mount of the inner one. Since rename and link fail between mounts, no user can move
// anything in or out. The removal is safe even against a process that is still at work there:
//   - Each step names one entry of a folder that is held open, and follows no link.
//   - It enters no other mount; see enter.
//   - It takes each folder from the job before it goes below that; see seize.
//   - It goes up only into the very folder that it came from; see climb.
//
// Only one folder is open at a time, so no tree is too deep.
type removal struct {
	*outer
	bytes    int64
	waiting  int   // how many names the levels hold in all
	progress bool  // this pass has removed something
	failure  error // the first of this pass
}

// A level is a folder between the outer one and the one that is open.
type level struct {
	name string
	id   identity
	full []string // its folders that are still to be emptied
}

// maxWaiting bounds a removal's memory. Folders beyond it are left to the next pass.
const maxWaiting = 1 << 15

// maxDepth bounds the kernel's memory, since an open folder keeps all those above it there.
const maxDepth = 256

// remove removes and closes o, and returns the size of the files that were in it.
func (o *outer) remove() (bytes int64, err error) {
	defer unix.Close(o.fd)
	for {
		r := removal{outer: o}
		r.pass()
		bytes += r.bytes
		// Only root can move the outer folder, so ".." is its store.
		err := unix.Unlinkat(o.fd, "../"+path.Base(o.path), unix.AT_REMOVEDIR)
		if err == nil || err == unix.ENOENT {
			return bytes, nil
		}
		if !r.progress {
			return bytes, fmt.Errorf("cannot remove all of %s: %w", o.path, cmp.Or(r.failure, err))
		}
	}
}

// pass walks the tree once, depth first, and removes what it can.
func (r *removal) pass() {
	here, top, err := r.descend(r.fd, ".")
	if err != nil {
		r.note(".", err)
		return
	}
	defer func() { unix.Close(here) }()
	for levels := []level{top}; ; {
		switch current := &levels[len(levels)-1]; {
		case len(current.full) > 0:
			name := current.full[0]
			current.full, r.waiting = current.full[1:], r.waiting-1
			if len(levels) >= maxDepth && r.raise(here, name) {
				continue
			}
			below, next, err := r.descend(here, name)
			if r.note(name, err); err == nil {
				unix.Close(here)
				here, levels = below, append(levels, next)
			}
		case len(levels) > 1:
			levels = levels[:len(levels)-1]
			above, err := climb(here, levels[len(levels)-1].id)
			if r.note(current.name, err); err != nil {
				return
			}
			unix.Close(here)
			here = above
			r.unlink(here, current.name) // if it is still full, that is for the next pass
		default:
			return
		}
	}
}

// descend opens a folder in dir, and removes all from it but the folders that are full.
func (r *removal) descend(dir int, name string) (fd int, l level, err error) {
	if fd, err = enter(dir, name, r.mount); err != nil {
		return -1, l, err
	}
	l.name = name
	if l.id, err = identify(fd, "."); err != nil {
		unix.Close(fd)
		return -1, l, err
	}
	seize(fd)
	r.note(name, node.Each(fd, ".", func(entry string) bool {
		if isFull := r.unlink(fd, entry); isFull && r.hasRoom(l) {
			l.full, r.waiting = append(l.full, entry), r.waiting+1
		}
		return true
	}))
	return fd, l, nil
}

// raise moves a folder up into the outer one, for the next pass. No folder can leave a
// subvolume or a project quota, and such a one is emptied where it is.
func (r *removal) raise(dir int, name string) bool {
	id, err := identify(dir, name)
	raised := err == nil && unix.Renameat(dir, name, r.fd, fmt.Sprint("deep-", id.device, "-", id.inode)) == nil
	r.progress = r.progress || raised
	return raised
}

// hasRoom always allows a level one name, so that each pass gets to the bottom.
func (r *removal) hasRoom(l level) bool { return r.waiting < maxWaiting || len(l.full) == 0 }

// seize makes a folder root's alone, so that the job can neither refill it nor move a folder out of it.
// It can fail on a full disk, where removing still works. So errors are left to the
// steps that follow, and climb does not rely on it.
func seize(fd int) {
	if unix.Fchown(fd, 0, 0) == unix.EROFS && makeWritable(fd) == nil { // any user can make a read-only snapshot
		unix.Fchown(fd, 0, 0)
	}
	unix.Fchmod(fd, 0o700)
}

// climb opens the folder above fd, provided that is the expected one.
func climb(fd int, expected identity) (int, error) {
	above, err := unix.Openat(fd, "..", asFolder, 0)
	if err != nil {
		return -1, err
	}
	if found, err := identify(above, "."); err != nil || found != expected {
		unix.Close(above)
		return -1, cmp.Or(err, errors.New("it was moved meanwhile"))
	}
	return above, nil
}

// unlink removes a file or an empty folder, or reports that name is a folder that is full.
func (r *removal) unlink(dir int, name string) (isFull bool) {
	var st unix.Stat_t
	err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT)
	if err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
		err = unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
	} else if err == nil {
		err = unix.Unlinkat(dir, name, 0)
	}
	switch err {
	case nil:
		if r.progress = true; st.Nlink == 1 { // a file counts at its last name
			r.bytes += sizeOf(&st)
		}
	case unix.ENOTEMPTY, unix.EEXIST:
		return true
	default:
		r.note(name, err)
	}
	return false
}

// note keeps the first failure. What has gone by itself is none.
func (r *removal) note(name string, err error) {
	if err != nil && err != unix.ENOENT && r.failure == nil {
		r.failure = fmt.Errorf("%q: %w", name, err)
	}
}
