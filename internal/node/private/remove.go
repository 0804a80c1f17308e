package private

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// A folder below moveDepth is moved to the top, for later. That bounds descriptors and
// memory. Where it cannot be moved, as on a full disk or out of a subvolume, maxDepth does.
const moveDepth, maxDepth = 8, 900

// A removal empties one outer folder. It is safe even against a process that is
// still at work there: each step names one entry of a folder that is held open,
// follows no link, and never goes up by ".." from a folder of the job's.
type removal struct {
	Folder
	bytes    int64
	moved    int  // how many folders this pass has moved to the top
	progress bool // this pass has removed or moved something
	failure  error
}

// Remove removes the folders, and returns the size of the files that were in them.
func (all Folders) Remove() (bytes int64, err error) {
	for _, f := range all {
		r := removal{Folder: f, progress: true}
		gone := error(unix.ENOTEMPTY)
		for gone != nil && r.progress {
			r.progress, r.failure, r.moved = false, nil, 0
			r.empty(f.fd, 0)
			for next := 0; next < r.moved; next++ { // by name: a folder that was once large stays slow to list
				r.remove(f.fd, strconv.Itoa(next), 0)
			}
			gone = unix.Unlinkat(f.fd, "../"+f.name, unix.AT_REMOVEDIR) // only root can move the outer folder
		}
		if gone != nil && gone != unix.ENOENT {
			err = fmt.Errorf("private folder %s: cannot remove all of %s: %w", f.dir, f.name, cmp.Or(r.failure, gone))
		}
		unix.Close(f.fd)
		bytes += r.bytes
	}
	return bytes, err
}

func (r *removal) empty(dir, depth int) {
	node.Each(dir, ".", func(name string) bool {
		if err := r.remove(dir, name, depth); err == nil {
			r.progress = true
		} else if err != unix.ENOTEMPTY {
			r.failure = err
		}
		return true
	})
}

func (r *removal) remove(dir int, name string, depth int) error {
	// A file or an empty folder goes at once. A mount point says EBUSY, and is not touched.
	var st unix.Stat_t
	if err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		err := unix.Unlinkat(dir, name, 0)
		if err == nil && st.Mode&unix.S_IFMT == unix.S_IFREG && st.Nlink == 1 {
			r.bytes += min(st.Size, st.Blocks*512) // holes do not count
		}
		return err
	}
	if err := unix.Unlinkat(dir, name, unix.AT_REMOVEDIR); err != unix.ENOTEMPTY && err != unix.EEXIST {
		return err
	}
	if depth >= moveDepth && r.moveUp(dir, name) == nil {
		return nil
	} else if depth >= maxDepth {
		return unix.ELOOP
	}
	below, err := r.enter(dir, name)
	if err != nil {
		return err
	}
	unix.Fchown(below, 0, 0) // so that nobody can refill it
	unix.Fchmod(below, 0o700)
	r.empty(below, depth+1)
	unix.Close(below)
	return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
}

func (r *removal) moveUp(dir int, name string) error {
	r.moved++ // also if it fails: an earlier removal may have left that name
	return unix.Renameat(dir, name, r.fd, strconv.Itoa(r.moved-1))
}

// enter opens a folder in dir that is no link, and is on f's mount. A device
// number would not tell a bind mount.
func (f *Folder) enter(dir int, name string) (int, error) {
	place, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	defer unix.Close(place)
	if f.mount == "" || mountOf(place) != f.mount {
		return -1, unix.EXDEV
	}
	return unix.Openat(place, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
}

func mountOf(fd int) string {
	info, _ := node.Read("/proc/self/fdinfo/" + strconv.Itoa(fd))
	_, id, _ := strings.Cut(info, "mnt_id:")
	id, _, _ = strings.Cut(id, "\n")
	return id
}
