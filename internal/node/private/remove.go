package private

import (
	"cmp"
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// A removal empties one job folder. The job sees no more than a mount of its files. Since rename
// and link fail between mounts, no user can move anything in or out.
// The removal is safe even against a process that is still at work there:
//   - Each step names one entry of a folder that is held open, and follows no link.
//   - It enters no other mount; see openOnMount.
//   - It takes each folder from the job before it goes below that; see takeOwnership.
//   - It goes up only into the very folder that it came from; see openParent.
//
// Only one folder is open at a time, so no tree is too deep.
type removal struct {
	*JobFolder
	bytes    int64
	waiting  int   // how many names the levels hold in all
	progress bool  // this pass has removed something
	failure  error // the first of this pass
}

// A level is a folder between the job folder and the one that is open.
type level struct {
	name string
	id   Identity
	full []string // its folders that are still to be emptied
}

// maxWaiting bounds a removal's memory. Folders beyond it are left to the next pass.
const maxWaiting = 1 << 15

// maxDepth bounds the kernel's memory, since an open folder keeps all those above it there.
const maxDepth = 256

// Remove removes and closes j, and returns the size of the files that were in it.
func (j *JobFolder) Remove() (bytes int64, err error) {
	defer unix.Close(j.FD) // the kernel frees a tmpfs with its last user
	for progress := true; progress; {
		r := removal{JobFolder: j}
		r.pass()
		bytes, progress, err = bytes+r.bytes, r.progress, r.failure
	}
	if err == nil && j.store != nil {
		err = j.removeFromStore()
	}
	if err != nil {
		return bytes, fmt.Errorf("cannot remove all of %s: %w", j.Path, err)
	}
	return bytes, nil
}

func (j *JobFolder) removeFromStore() error {
	if err := j.releaseQuota(); err != nil {
		return err
	}
	// Only root can move the job folder, so ".." is its store.
	if err := unix.Unlinkat(j.FD, "../"+path.Base(j.Path), unix.AT_REMOVEDIR); err != unix.ENOENT {
		return err
	}
	return nil
}

// pass walks the tree once, depth first, and removes what it can.
func (r *removal) pass() {
	here, top, err := r.descend(r.FD, ".")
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
			if len(levels) >= maxDepth && r.moveToTop(here, name) {
				continue
			}
			below, next, err := r.descend(here, name)
			r.note(name, err)
			if err == nil {
				unix.Close(here)
				here, levels = below, append(levels, next)
			}
		case len(levels) > 1:
			levels = levels[:len(levels)-1]
			above, err := openParent(here, levels[len(levels)-1].id)
			if err != nil {
				r.note(current.name, err)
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
	fd, err = openOnMount(dir, name, r.mountID)
	if err != nil {
		return -1, l, err
	}
	l.name = name
	l.id, err = Identify(fd, ".")
	if err != nil {
		unix.Close(fd)
		return -1, l, err
	}
	takeOwnership(fd)
	r.note(name, node.Each(fd, ".", func(entry string) bool {
		isFull := r.unlink(fd, entry)
		if isFull && r.mayQueue(l) {
			l.full, r.waiting = append(l.full, entry), r.waiting+1
		}
		return true
	}))
	return fd, l, nil
}

// moveToTop moves a folder up into the job folder, for the next pass. No folder can leave a
// subvolume or a project quota, and such a one is emptied where it is.
func (r *removal) moveToTop(dir int, name string) bool {
	id, err := Identify(dir, name)
	moved := err == nil && unix.Renameat(dir, name, r.FD, fmt.Sprint("deep-", id.device, "-", id.inode)) == nil
	r.progress = r.progress || moved
	return moved
}

// mayQueue always allows a level one name, so that each pass gets to the bottom.
func (r *removal) mayQueue(l level) bool { return r.waiting < maxWaiting || len(l.full) == 0 }

// takeOwnership makes a folder root's alone, so that the job can neither refill it nor move a folder out.
// It can fail on a full disk, where removing still works. So errors are left to the
// steps that follow, and openParent does not rely on it.
func takeOwnership(fd int) {
	if unix.Fchown(fd, 0, 0) == unix.EROFS && makeWritable(fd) == nil { // any user can make a read-only snapshot
		unix.Fchown(fd, 0, 0)
	}
	unix.Fchmod(fd, 0o700)
}

// openParent opens the folder above fd, provided that is the expected one.
func openParent(fd int, expected Identity) (int, error) {
	above, err := unix.Openat(fd, "..", asFolder, 0)
	if err != nil {
		return -1, err
	}
	if found, err := Identify(above, "."); err != nil || found != expected {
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
		r.progress = true
		if st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink == 1 { // a file counts at its last name, without its holes
			r.bytes += min(st.Size, st.Blocks*512)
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
