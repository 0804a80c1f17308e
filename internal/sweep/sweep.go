// Package sweep removes the private folders that a killed monitor or a power cut has left on a disk.
// Root runs it as imp-client sweep. None of it is in the setuid program.
//
// A folder goes only if it has lost both its monitor and its job. The monitor holds a lock on it, and
// the job's processes have it mounted. The lock is tested first: once the monitor has gone, only
// the children of those processes can come to use the folder. The removal is package private's.
package sweep

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node"
	"imp/internal/node/private"
)

// A Leftover is a job folder without a monitor, or a pin without a job folder.
type Leftover struct {
	Path  string
	IsPin bool
	Made  time.Time // about when its job started
	Stays error     // why it must stay or has stayed, or nil

	dir   *private.Dir
	files private.Identity // of the folder that the job had mounted, if that is there
}

// A Survey is what the folders hold of jobs. Taking one changes nothing.
type Survey struct {
	Leftovers  []*Leftover // the job folders, and then the pins
	Running    int         // job folders that have a monitor
	OtherHosts int         // job folders that have another host's name
	Failures   []error     // of folders that could not be looked at

	view     *private.View
	dirs     []*private.Dir
	occupied []string // the places that hold something of this node's
}

// Look surveys the places. The result must be closed.
func Look(places []Place) *Survey {
	s := &Survey{view: private.ViewOf(0)}
	seen := map[private.Identity]bool{}
	var pins []*Leftover
	for _, place := range places {
		dir, err := s.view.Open(place.Path)
		if err != nil {
			if place.Kind == Given || place.Kind == Used && !isAbsent(err) {
				s.fail(place.Path, err)
			}
			continue
		}
		id, err := private.Identify(dir.FD, ".")
		if err == nil && seen[id] || place.Kind == Likely && dir.Mount.Flags&unix.MS_RDONLY != 0 {
			continue
		}
		seen[id] = true
		s.dirs = append(s.dirs, dir)
		pins = append(pins, s.list(dir)...)
	}
	s.Leftovers = append(s.Leftovers, slices.DeleteFunc(pins, s.hasMonitor)...)
	s.findUsers()
	return s
}

// Close lets go of the folders.
func (s *Survey) Close() { s.view.Close() }

func isAbsent(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) }

func (s *Survey) fail(dir string, err error) {
	s.Failures = append(s.Failures, fmt.Errorf("cannot look for leftovers in %s: %w", dir, err))
}

// list notes the job folders in dir, and returns its pins.
func (s *Survey) list(dir *private.Dir) (pins []*Leftover) {
	err := node.Each(dir.FD, ".", func(name string) bool {
		folderName, isPin := strings.CutPrefix(name, ".")
		var st unix.Stat_t
		if !strings.HasPrefix(folderName, private.Prefix) || !isRoots(dir, name, &st) {
			return true
		}
		l := &Leftover{Path: path.Join(dir.Path, name), IsPin: isPin, dir: dir}
		switch kind := st.Mode & unix.S_IFMT; {
		case isPin && kind == unix.S_IFREG && isThisNodes(name):
			l.Made = time.Unix(st.Ctim.Unix()) // its other times are years ahead
			pins = append(pins, l)
		case !isPin && kind == unix.S_IFDIR && isThisNodes(name):
			l.Made = time.Unix(st.Mtim.Unix())
			s.examine(l)
		case !isPin && kind == unix.S_IFDIR:
			s.OtherHosts++
			return true
		default:
			return true
		}
		s.occupied = append(s.occupied, dir.Path)
		return true
	})
	if err != nil {
		s.fail(dir.Path, err)
	}
	return pins
}

func isRoots(dir *private.Dir, name string, st *unix.Stat_t) bool {
	return unix.Fstatat(dir.FD, name, st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT) == nil && st.Uid == 0
}

// isThisNodes leaves another node's folder alone: on shared storage, its lock and its job cannot be seen from here.
func isThisNodes(name string) bool {
	_, host, found := strings.Cut(name, "@")
	return found && host == node.Name()
}

// examine counts a job folder as running, or as a leftover.
func (s *Survey) examine(l *Leftover) {
	folder, err := l.dir.OpenJobFolder(path.Base(l.Path))
	if isAbsent(err) || errors.Is(err, private.ErrNotRootsAlone) {
		return
	}
	if err == nil {
		defer unix.Close(folder.FD)
		err = checkNoMonitor(folder, l.Made)
	}
	if err == unix.EWOULDBLOCK {
		s.Running++
		return
	}
	if err == nil {
		l.files, err = private.Identify(folder.FD, private.FilesName)
	}
	if err != nil && err != unix.ENOENT {
		l.Stays = withHint(err)
	}
	// A monitor that has just removed its folder has no lock either.
	if isRoots(l.dir, path.Base(l.Path), &unix.Stat_t{}) {
		s.Leftovers = append(s.Leftovers, l)
	}
}

// checkNoMonitor returns EWOULDBLOCK if a monitor has the folder's lock, or may be about to take it.
// A monitor takes the lock before it puts anything there, and would refuse its job if we had it.
func checkNoMonitor(folder *private.JobFolder, changed time.Time) error {
	names, err := node.List(folder.FD, ".", 1)
	if err != nil {
		return err
	}
	if len(names) == 0 && time.Since(changed).Abs() < time.Hour {
		return unix.EWOULDBLOCK
	}
	return unix.Flock(folder.FD, unix.LOCK_SH|unix.LOCK_NB)
}

// hasMonitor reports whether a pin needs no sweeping, because its job folder is there and is no leftover, or
// because it has gone. A pin is younger than its folder and goes first, so the order of these looks matters.
func (s *Survey) hasMonitor(pin *Leftover) bool {
	for _, dir := range s.dirs {
		if isRoots(dir, pin.folderName(), &unix.Stat_t{}) && s.folderOf(pin) == nil {
			return true
		}
	}
	return !isRoots(pin.dir, path.Base(pin.Path), &unix.Stat_t{})
}

func (l *Leftover) folderName() string { return strings.TrimPrefix(path.Base(l.Path), ".") }

// folderOf returns the leftover that a pin was made for, or nil.
func (s *Survey) folderOf(pin *Leftover) *Leftover {
	for _, l := range s.Leftovers {
		if !l.IsPin && l.folderName() == pin.folderName() {
			return l
		}
	}
	return nil
}

// findUsers marks the leftovers that a process still uses. The pin of such a folder is part of it, and is dropped.
func (s *Survey) findUsers() {
	if len(s.Leftovers) == 0 {
		return
	}
	search := userSearch{map[string]bool{}, map[private.Identity]string{}, map[string]string{}}
	for _, l := range s.Leftovers {
		search.wanted[keyOf(l.folderName())] = true
		search.byFiles[l.files] = keyOf(l.folderName())
	}
	unknown := search.run()
	var kept []*Leftover
	for _, l := range s.Leftovers {
		pid, isUsed := search.users[keyOf(l.folderName())]
		switch {
		case isUsed && l.IsPin:
			continue
		case isUsed:
			l.Stays = hint.Add(fmt.Errorf("process %s: %w", pid, ErrInUse), "end that process, and sweep again")
		case unknown != nil:
			l.Stays = unknown
		}
		kept = append(kept, l)
	}
	s.Leftovers = kept
}

// Remove removes l, unless it must stay, and returns the size of its files. If it fails, it sets l.Stays.
func (l *Leftover) Remove() (bytes int64) {
	if l.Stays != nil {
		return 0
	}
	bytes, err := l.remove()
	if err != nil && err != unix.ENOENT {
		l.Stays = withHint(err)
	}
	return bytes
}

func (l *Leftover) remove() (bytes int64, err error) {
	if l.IsPin {
		return 0, unix.Unlinkat(l.dir.FD, path.Base(l.Path), 0)
	}
	folder, err := l.dir.OpenJobFolder(path.Base(l.Path))
	if err != nil {
		return 0, err
	}
	// Two sweeps take turns, since each would take the moves of the other for failures.
	err = unix.Flock(folder.FD, unix.LOCK_EX)
	if err != nil {
		unix.Close(folder.FD)
		return 0, err
	}
	return folder.Remove()
}

func withHint(err error) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return hint.Add(err, "unmount what is mounted there; findmnt shows it")
	case errors.Is(err, unix.EPERM):
		return hint.Add(err, "look for immutable and append-only files there with lsattr -R, and use chattr -ia")
	}
	return err
}
