package config

// A launch must never take a file that is being written, nor miss one that an editor has moved aside.
//
// The kernel tells whether a file has a writer: it then grants no read lease, and while we hold one, no writer
// gets in. Nothing tells that a writer is between two opens, or between a rename and a create. But that leaves
// a fresh time on the file or its folder, and less to read than before or after. So after a fresh change we
// go on reading for a moment, and take no reading that has less than another.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config/tomlfile"
	"imp/internal/hint"
	"imp/internal/node"
	"imp/internal/node/trust"
)

const (
	fileSettle    = 250 * time.Millisecond // a file's change is fresh for this long,
	folderSettle  = time.Second            // and a folder's for this long
	minReadings   = 25                     // that span a fresh change, however busy the node is
	patience      = 5 * time.Second        // for a writer to finish
	unleasedQuiet = 2 * time.Second        // where there are no leases, a file unchanged for this long has no writer
	writerIdle    = 10 * time.Minute       // a writer that changes nothing for this long has finished
)

// ErrBeingWritten is wrapped by the error for a file whose writer has not finished in time.
var ErrBeingWritten = hint.New("it is still being written", "let its writer finish, or write a new file and rename it")

// A Content is what a file holds, or why that file or folder could not be read.
type Content struct {
	File
	Data []byte
	Err  error
}

// A reading is one pass over the files.
type reading struct {
	start    time.Time
	contents []Content
	size     int           // of the files and their names
	settle   time.Duration // how long to watch a fresh change; zero if there is none
	torn     bool          // a file had a writer, or was gone
}

// Read returns the files, in the order in which they apply.
func (s Source) Read() []Content {
	start := time.Now()
	most, grown := 0, start
	for count := 1; ; count++ {
		r := s.readOnce()
		if r.size > most {
			most, grown = r.size, time.Now()
		}
		// A push of many files can outlast our patience. The fullest reading so far will then do.
		late := time.Since(start) > patience
		settled := r.size == most && (late || count >= minReadings && time.Since(grown) > r.settle)
		if r.torn && late || !r.torn && (r.settle == 0 || settled) {
			return r.contents // if it is torn, a file has the error
		}
		if late {
			return []Content{{File: File{Path: Root}, Err: fmt.Errorf("%s: %w", Root, ErrBeingWritten)}}
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (s Source) readOnce() (r reading) {
	r.start = time.Now()
	for _, p := range s.Patterns {
		dir, pattern := filepath.Split(p.Path)
		names, err := node.List(unix.AT_FDCWD, dir+".", -1)
		var folder unix.Stat_t
		if err == unix.ENOENT && (dir != Root+"/imp.d/" || unix.Lstat(Root+"/imp.d", &folder) != nil) {
			continue // but a link to a share that has gone must not lift the guards there
		}
		if unix.Stat(dir+".", &folder) == nil && r.changedWithin(&folder, folderSettle) {
			r.settle = folderSettle
		}
		names = slices.DeleteFunc(names, func(name string) bool {
			match, _ := filepath.Match(pattern, name)
			return !match || strings.HasPrefix(name, ".") // editors keep their locks in hidden files
		})
		if err != nil {
			err = &fs.PathError{Op: "list", Path: dir, Err: err}
		} else if len(names) == 0 && !s.unchecked {
			// Opening a file checks its folder. With none to open, someone may have removed them.
			var fd int
			fd, err = trust.Root.OpenShared("", dir)
			unix.Close(fd)
		}
		if err != nil {
			r.contents = append(r.contents, Content{File: File{dir, p.SignOnly}, Err: err})
		}
		slices.Sort(names)
		for _, name := range names {
			r.size += len(name) // also if it is gone by now
			data, err := s.readFile(dir+name, &r)
			r.contents = append(r.contents, Content{File{dir + name, p.SignOnly}, data, err})
			r.torn = r.torn || errors.Is(err, ErrBeingWritten) || errors.Is(err, unix.ENOENT)
		}
	}
	return r
}

// readFile returns a file's content if its ownership passes, and notes its size and age in r.
func (s Source) readFile(path string, r *reading) ([]byte, error) {
	if s.unchecked {
		return os.ReadFile(path)
	}
	fd, err := trust.Root.OpenFile(path, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd) // which ends the lease
	// A caller who stops us while we hold a lease holds root's next write up. So an old file gets none.
	var st unix.Stat_t
	leaseErr := errors.ErrUnsupported
	if unix.Fstat(fd, &st) != nil || st.Size == 0 || r.changedWithin(&st, writerIdle) {
		_, leaseErr = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_RDLCK)
	}
	data, err := node.ReadAll(fd, tomlfile.MaxSize)
	if err == nil {
		err = unix.Fstat(fd, &st)
	}
	r.size += len(data)
	if r.changedWithin(&st, fileSettle) {
		r.settle = max(r.settle, fileSettle)
	}
	if err == nil && leaseErr != nil && r.hasWriter(fd, &st, len(data), leaseErr) {
		err = ErrBeingWritten
	}
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return data, nil
}

// hasWriter judges a file of which we have read size bytes without a lease.
func (r *reading) hasWriter(fd int, st *unix.Stat_t, size int, leaseErr error) bool {
	switch {
	case int64(size) != st.Size:
		return size <= tomlfile.MaxSize
	case leaseErr == unix.EACCES && unix.Geteuid() != 0: // only root may ask, and this process launches nothing
		return false
	case leaseErr == unix.EAGAIN && !isRemote(fd):
		// An opener may never write. It may even be stuck, for up to fs.lease-break-time,
		// behind the lease of an IMP that its caller has stopped. Neither must stop launches.
		return size == 0 || r.changedWithin(st, writerIdle)
	}
	return r.changedWithin(st, unleasedQuiet)
}

// isRemote reports a file system that refuses a lease whenever its server has granted none.
func isRemote(fd int) bool {
	var st unix.Statfs_t
	remote := []uint32{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC}
	return unix.Fstatfs(fd, &st) == nil && slices.Contains(remote, uint32(st.Type))
}

// changedWithin counts back from the start of r, since we may have been held up. It goes by the time of
// modification, which no user can move, and allows for a clock that is ahead by as much.
func (r *reading) changedWithin(st *unix.Stat_t, span time.Duration) bool {
	changed := time.Unix(st.Mtim.Unix())
	return r.start.Sub(changed) < span && time.Until(changed) < span
}
