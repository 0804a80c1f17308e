package private

// On a disk, the job's folder is STORE/imp-job-ID-RANDOM@HOST/files. The outer
// folder is root's, with mode 0700: nobody else can enter it, or make one that passes
// for it. Its monitor holds a lock on it, and makes "files" only once it has that lock.
// Every release has used this form, so each can sweep what another left in a store.

import (
	"cmp"
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

const (
	prefix = "imp-job-"
	inner  = "files"

	shelterName = ".imp-private" // a store at the top of a mount
)

// An outer is the folder of root's that holds one job's files, held open.
type outer struct {
	fd          int
	path, mount string
}

// onItsDisk stores f in the shelter of its disk if it can, and otherwise in the node's folder.
func (f *Folder) onItsDisk(v *view, id string) ([]node.Mount, error) {
	if shelter := f.findShelter(v, true); shelter != nil {
		return f.storeIn(shelter, id)
	}
	return f.storeIn(f.node, id)
}

// onBacking stores f in store, under the restrictions of both that and the node's folder.
func (f *Folder) onBacking(v *view, store *place, id string) ([]node.Mount, error) {
	f.findShelter(v, false) // jobs from before the backing may have left files there
	mounts, err := f.storeIn(store, id)
	if err != nil {
		return nil, fmt.Errorf("backing %s: %w", store.path, err)
	}
	// A bind mount starts with the flags of its source.
	if has, needs := store.mount.flags&restrictions, f.node.mount.flags&restrictions; has|needs != has {
		mounts = append(mounts, node.Mount{Target: f.node.path, Flags: unix.MS_REMOUNT | unix.MS_BIND | has | needs})
	}
	return mounts, nil
}

// findShelter returns a store on the same mount as the node's folder but outside it, where
// cleaners do not walk. It adds that to what is swept. Whatever goes wrong, there is no
// shelter: the node's folder will do instead, and doctor says so.
func (f *Folder) findShelter(v *view, create bool) *place {
	if f.node.inMemory || f.node.mount.point == f.node.path {
		return nil
	}
	top, err := v.open(f.node.mount.point)
	if err != nil {
		return nil
	}
	defer top.close()
	if top.isShared() || !storesAlike(top, f.node) {
		return nil
	}
	shelter := &place{path: path.Join(top.path, shelterName), mount: top.mount}
	shelter.fd, err = openRootsOwn(top, shelterName)
	if err == unix.ENOENT && create {
		unix.Mkdirat(top.fd, shelterName, 0o700) // another launch may be first; the open tells
		shelter.fd, err = openRootsOwn(top, shelterName)
	}
	if err != nil {
		return nil
	}
	f.toSweep = append(f.toSweep, shelter)
	return shelter
}

// storesAlike reports whether a file below a has the same mount, subvolume, quota and encryption as one below b.
func storesAlike(a, b *place) bool {
	return a.mount.id == b.mount.id && a.stat.Dev == b.stat.Dev && rulesOf(a.fd) == rulesOf(b.fd)
}

// storeIn makes the job's folder in store, and returns the mount that binds it.
func (f *Folder) storeIn(store *place, id string) ([]node.Mount, error) {
	f.Store, f.Exposed = store.path, store == f.node || store.isShared()
	err := f.create(store, id)
	for tries := 0; errors.Is(err, unix.ENOENT) && tries < 10; tries++ {
		err = f.create(store, id) // a cleaner took a folder in the moment that it was empty
	}
	if err != nil {
		return nil, err
	}
	f.pin()
	return []node.Mount{{Source: f.outer.path + "/" + inner, Target: f.node.path, Flags: unix.MS_BIND}}, nil
}

// checkBound makes sure that the job has got the folder that we made. The mount went by
// its name, which a user could take if a cleaner had removed the folder meanwhile.
func (f *Folder) checkBound(root int) error {
	made, err := identify(f.outer.fd, inner)
	if err != nil {
		return fmt.Errorf("something removed %s during the launch: %w", f.outer.path, err)
	}
	if bound, err := identify(root, "."+f.node.path); err != nil || bound != made {
		return cmp.Or(err, fmt.Errorf("something replaced %s during the launch", f.outer.path))
	}
	return nil
}

// create sets f.outer, or leaves nothing. Each folder has a random name of its own, since anyone can see the last.
func (f *Folder) create(store *place, id string) error {
	random, err := node.RandomHex(8)
	if err != nil {
		return err
	}
	name := prefix + id + "-" + random + "@" + node.Name()
	if err := unix.Mkdirat(store.fd, name, 0o700); err != nil {
		return err
	}
	o, err := openOuter(store, name)
	if err != nil {
		unix.Unlinkat(store.fd, name, unix.AT_REMOVEDIR) // the first error is the cause
		return err
	}
	if err := f.fill(o); err != nil {
		o.remove() // likewise
		return err
	}
	f.outer = o
	return nil
}

// fill locks o, and makes its inner folder like the node's.
func (f *Folder) fill(o *outer) error {
	if err := o.lock(); err != nil {
		return err
	}
	if err := unix.Mkdirat(o.fd, inner, 0o700); err != nil {
		return err
	}
	fd, err := unix.Openat(o.fd, inner, asFolder, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := f.node.imitate(fd); err != nil || !f.Exposed {
		return err
	}
	return keep(fd, keepName)
}

func openOuter(store *place, name string) (*outer, error) {
	fd, err := openRootsOwn(store, name)
	if err != nil {
		return nil, err
	}
	return &outer{fd, path.Join(store.path, name), store.mount.id}, nil
}

func (o *outer) lock() error { return unix.Flock(o.fd, unix.LOCK_EX|unix.LOCK_NB) }

var errNotRootsOwn = errors.New("its file system does not keep a folder to root alone")

// openRootsOwn opens a folder in parent that only root can have made, and only root can enter.
func openRootsOwn(parent *place, name string) (int, error) {
	fd, err := enter(parent.fd, name, parent.mount.id)
	if err != nil {
		return -1, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil && (st.Uid != 0 || st.Mode&0o077 != 0) {
		err = errNotRootsOwn
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}
