package private

// On a disk, the job gets STORE/imp-job-ID-RANDOM@HOST/files. The job folder, which holds
// "files", is root's, with mode 0700: nobody else can enter it, or make one that passes
// for it. Its monitor holds a lock on it, and makes "files" only once it has that lock.
// Every release has used this form, and package sweep relies on it. The host's name may not contain "/".

import (
	"cmp"
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node"
)

// The names on a disk.
const (
	Prefix       = "imp-job-"
	FilesName    = "files"
	TopStoreName = ".imp-private" // a store at the top of a mount, where cleaners do not walk
)

// A JobFolder holds one job's files, and is open.
type JobFolder struct {
	FD      int
	Path    string
	mountID string
	store   *Dir // perhaps closed; nil if this is the top of the job's own tmpfs
}

// storeOnSameDisk returns the top store of dir's mount, or that mount's top if the store has yet to be made.
// Whatever goes wrong, dir itself will do instead, and doctor says so.
func storeOnSameDisk(v *View, dir *Dir) (store *Dir, needsTopStore bool) {
	if dir.isMountPoint() {
		return dir, false
	}
	top, err := v.Open(dir.Mount.Point)
	if err != nil || top.isShared() || !storesAlike(top, dir) {
		return dir, false
	}
	store, err = openTopStore(v, top)
	if errors.Is(err, unix.ENOENT) {
		return top, true
	}
	return cmp.Or(store, dir), false
}

// storesAlike reports whether files below a and b have the same mount, subvolume, quota and encryption.
func storesAlike(a, b *Dir) bool {
	return a.Mount.id == b.Mount.id && a.stat.Dev == b.stat.Dev && a.rules == b.rules
}

func openTopStore(v *View, top *Dir) (*Dir, error) {
	name := path.Join(top.Path, TopStoreName)
	store, err := v.Open(name)
	if err == nil && (store.Path != name || store.Mount.id != top.Mount.id || !isRootsAlone(&store.stat)) {
		return nil, ErrNotRootsAlone
	}
	return store, err
}

// IsExposed reports whether the job's files are in a folder of the kind that a site's cleaners walk.
func (f *Folder) IsExposed() bool { return f.Store == f.Node || f.Store.isShared() }

func (f *Folder) checkStore() error {
	if !hasRoomForUser(&f.Store.fs) { // Btrfs counts what the last job freed only after its next commit
		unix.Syncfs(f.Store.FD)
		unix.Fstatfs(f.Store.FD, &f.Store.fs) // if either fails, the disk stays full
	}
	switch {
	case f.Store.Mount.Flags&unix.MS_RDONLY != 0:
		return fmt.Errorf("%s: %w", f.Store.Path, unix.EROFS)
	case !hasRoomForUser(&f.Store.fs):
		return hint.Add(fmt.Errorf("the disk of %s has no room for a user's files: %w", f.Store.Path, unix.ENOSPC),
			"df and df -i show what it lacks; imp-client sweep removes what ended jobs have left")
	case f.size != "":
		return f.Store.checkQuotas()
	}
	return nil
}

// hasRoomForUser leaves out the blocks that are reserved for root, in which our own steps would succeed.
// A total of 0 means no limit. What hugetlbfs counts is the memory of running jobs, and names take none of it.
func hasRoomForUser(fs *unix.Statfs_t) bool {
	const minBytes, minInodes = 1 << 20, 16              // a "full" XFS still reports some of each
	freeBytes := float64(fs.Bavail) * float64(fs.Frsize) // a file server can report any count
	lacksBytes := fs.Blocks > 0 && freeBytes < minBytes && fs.Type != unix.HUGETLBFS_MAGIC
	lacksInodes := fs.Files > 0 && fs.Ffree < minInodes
	return !lacksBytes && !lacksInodes
}

// createInStore sets f.files, or leaves nothing.
func (f *Folder) createInStore(v *View, id string) error {
	if f.NeedsTopStore {
		unix.Mkdirat(f.Store.FD, TopStoreName, 0o700) // another launch may be first; the open tells
		store, _ := openTopStore(v, f.Store)
		f.Store = cmp.Or(store, f.Node)
	}
	err := f.create(id)
	for tries := 0; errors.Is(err, unix.ENOENT) && tries < 10; tries++ {
		err = f.create(id) // a cleaner took a folder in the moment that it was empty
	}
	if err != nil {
		return fmt.Errorf("making a folder in %s: %w", f.Store.Path, err)
	}
	f.pin()
	return nil
}

// create gives each folder a random name of its own, since anyone can see the last.
func (f *Folder) create(id string) error {
	random, err := node.RandomHex(8)
	if err != nil {
		return err
	}
	name := Prefix + id + "-" + random + "@" + node.Name()
	if err := unix.Mkdirat(f.Store.FD, name, 0o700); err != nil {
		return err
	}
	j, err := f.Store.OpenJobFolder(name)
	if err != nil {
		unix.Unlinkat(f.Store.FD, name, unix.AT_REMOVEDIR) // the first error is the cause
		return err
	}
	if err := f.setUp(j); err != nil {
		j.Remove() // likewise
		return err
	}
	f.files = j
	return nil
}

// setUp locks j, limits it, and makes in it a folder like the node's.
func (f *Folder) setUp(j *JobFolder) error {
	if err := unix.Flock(j.FD, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return err
	}
	if f.size != "" {
		if err := j.setQuota(f.size); err != nil {
			return fmt.Errorf("setting its quota: %w", err)
		}
	}
	if err := unix.Mkdirat(j.FD, FilesName, 0o700); err != nil {
		return err
	}
	fd, err := unix.Openat(j.FD, FilesName, asFolder, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := f.copyAccessTo(fd); err != nil || !f.IsExposed() {
		return err
	}
	return createKeepFile(fd, keepName)
}

// bindMounts put the job's files in place, under the restrictions of both the store and the node's folder.
func (f *Folder) bindMounts() []node.Mount {
	mounts := []node.Mount{{Source: f.files.Path + "/" + FilesName, Target: f.Node.Path, Flags: unix.MS_BIND}}
	// A bind mount starts with the flags of its source.
	if has, needs := f.Store.Mount.Flags&restrictions, f.Node.Mount.Flags&restrictions; has|needs != has {
		mounts = append(mounts, node.Mount{Target: f.Node.Path, Flags: unix.MS_REMOUNT | unix.MS_BIND | has | needs})
	}
	return mounts
}

// checkBound makes sure that the job has got the folder that we made. The mount went by
// its name, which a user could take if a cleaner had removed the folder meanwhile.
func (f *Folder) checkBound(root int) error {
	made, err := Identify(f.files.FD, FilesName)
	if err != nil {
		return fmt.Errorf("something removed %s during the launch: %w", f.files.Path, err)
	}
	if bound, err := Identify(root, "."+f.Node.Path); err != nil || bound != made {
		return cmp.Or(err, fmt.Errorf("something replaced %s during the launch", f.files.Path))
	}
	return nil
}

// ErrNotRootsAlone means that a user made a folder, or can enter it.
var ErrNotRootsAlone = errors.New("its file system does not keep a folder to root alone")

func isRootsAlone(st *unix.Stat_t) bool { return st.Uid == 0 && st.Mode&0o077 == 0 }

// OpenJobFolder opens a folder in d that only root can have made, and only root can enter.
func (d *Dir) OpenJobFolder(name string) (*JobFolder, error) {
	fd, err := openOnMount(d.FD, name, d.Mount.id)
	if err != nil {
		return nil, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil || !isRootsAlone(&st) {
		unix.Close(fd)
		return nil, cmp.Or(err, ErrNotRootsAlone)
	}
	return &JobFolder{fd, path.Join(d.Path, name), d.Mount.id, d}, nil
}
