// Package private gives a job folders of its own, such as /tmp, and removes them.
//
// A folder in memory becomes a tmpfs of the job's own (memory.go). Any other is
// bound to a folder on a disk (disk.go), which has to be removed (remove.go), if
// need be by a later launch (sweep.go).
//
// The steps are Make, the mounts of its Plan in a new namespace, Finish, and at
// the job's end Remove. Descriptors here are of folders, so closing one cannot
// lose data, and its result is ignored.
package private

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// Settings say what a job gets for itself. They have the form of config.Private.
type Settings struct {
	Dirs    []string
	Backing map[string]string // by dir
	Size    map[string]string // by dir
	IPC     bool
}

// A Folder is one of a job's private folders.
type Folder struct {
	Dir string // as the settings name it
	// Store is the folder of the node's that holds the job's files, or empty for a tmpfs.
	Store string
	// Exposed means that Store is a folder of the kind that a site's cleaners walk.
	Exposed bool

	node    *place   // what the job's folder covers
	toSweep []*place // where earlier jobs may have left files
	outer   *outer   // on a disk
	tmpfs   int      // otherwise its top, once it is mounted
}

// Folders are those of one job.
type Folders []*Folder

// A Plan is what Make has prepared.
type Plan struct {
	Folders Folders
	Mounts  []node.Mount // to be made in this order
	queues  *place       // the node's /dev/mqueue, closed, if the job gets its own
}

// Make prepares what s asks for. pid is a process that sees the folders as the job would, or 0 for
// this one. It hangs if a disk does. After an error it leaves nothing. It keeps none of the node's
// folders open, but a plan keeps the disk of the job's files busy until Remove.
func Make(pid int, s Settings, id string) (*Plan, error) {
	plan, err := makePlan(pid, s, id)
	plan.Folders.close()
	if err != nil {
		plan.Remove() // the first error is the cause
		return nil, err
	}
	return &plan, nil
}

func makePlan(pid int, s Settings, id string) (plan Plan, err error) {
	v := viewOf(pid)
	for _, dir := range s.Dirs {
		if err := plan.add(v, s, dir); err != nil {
			return plan, folderError(dir, err)
		}
	}
	for _, f := range plan.Folders {
		mounts, err := plan.prepare(v, s, f, id)
		if err != nil {
			return plan, folderError(f.Dir, err)
		}
		plan.Mounts = append(plan.Mounts, mounts...)
	}
	if s.IPC {
		if err := plan.addQueues(v); err != nil {
			return plan, folderError(queuesDir, err)
		}
	}
	return plan, nil
}

func folderError(dir string, err error) error { return fmt.Errorf("private folder %s: %w", dir, err) }

// add opens the node's dir. A link to a folder that the plan has already adds nothing.
func (p *Plan) add(v *view, s Settings, dir string) error {
	here, err := v.open(dir)
	if err != nil {
		return err
	}
	if here.path == "/" {
		here.close()
		return errors.New("it is a link to /")
	}
	if i := slices.IndexFunc(p.Folders, func(f *Folder) bool { return f.node.path == here.path }); i >= 0 {
		here.close()
		if twin := p.Folders[i].Dir; s.Backing[twin] != s.Backing[dir] || s.Size[twin] != s.Size[dir] {
			return fmt.Errorf("it is the same folder as %s, but has another backing or size", twin)
		}
		return nil
	}
	p.Folders = append(p.Folders, &Folder{Dir: dir, node: here, toSweep: []*place{here}, tmpfs: -1})
	return nil
}

// prepare chooses f's storage, and returns the mounts that put it in place.
func (p *Plan) prepare(v *view, s Settings, f *Folder, id string) ([]node.Mount, error) {
	for _, step := range f.node.way {
		if other := p.Folders.covering(step); other != nil && other.node.path != step {
			return nil, fmt.Errorf("it is reached through %s, which lies in the private folder %s", step, other.Dir)
		}
	}
	backing, size := s.Backing[f.Dir], s.Size[f.Dir]
	switch {
	case backing == "" && f.node.inMemory:
		return f.inMemory(size)
	case size != "":
		return nil, errors.New("exec.private.size: the folder is on a disk, which jobs share; only a job's own tmpfs can have a size; hint: remove that size, and use the disk's quotas")
	case backing == "":
		return f.onItsDisk(v, id)
	}
	store, err := v.open(backing)
	if err != nil {
		return nil, fmt.Errorf("backing: %w", err)
	}
	f.toSweep = append(f.toSweep, store)
	if other := p.Folders.covering(store.path); other != nil {
		return nil, fmt.Errorf("backing %s is %s, which lies in the private folder %s", backing, store.path, other.Dir)
	}
	return f.onBacking(v, store, id)
}

// covering returns the folder that is path or lies above it, or nil. path has no links.
// Of two such folders it returns the upper one.
func (all Folders) covering(path string) (upper *Folder) {
	for _, f := range all {
		if isWithin(path, f.node.path) && (upper == nil || isWithin(upper.node.path, f.node.path)) {
			upper = f
		}
	}
	return upper
}

// Finish checks and finishes what the plan's mounts have made. root is "/" in their namespace.
func (p *Plan) Finish(root int) (err error) {
	for _, f := range p.Folders {
		if f.outer != nil {
			err = f.checkBound(root)
		} else {
			f.tmpfs, err = f.node.furnishCover(root)
		}
		if err != nil {
			return folderError(f.Dir, err)
		}
	}
	if p.queues != nil {
		top, err := p.queues.furnishCover(root)
		if err != nil {
			return folderError(queuesDir, err)
		}
		unix.Close(top)
	}
	return nil
}

// close lets go of the node's folders, which a PAM module may want to unmount.
func (all Folders) close() {
	for _, f := range all {
		for _, p := range f.toSweep {
			p.close()
		}
	}
}

// Remove removes the job's files, and returns their size. Call it once, whether or not Finish was called.
// It can take long, and what it leaves if the process ends meanwhile is for imp-client sweep.
func (p *Plan) Remove() (bytes int64, err error) {
	for _, f := range p.Folders {
		if f.outer != nil {
			f.unpin(f.outer)
			removed, failure := f.outer.remove()
			if bytes += removed; failure != nil {
				err = cmp.Or(err, folderError(f.Dir, failure))
			}
		} else if f.tmpfs >= 0 {
			bytes += sizeOfFiles(f.tmpfs)
			unix.Close(f.tmpfs) // the kernel frees a tmpfs with its last user
		}
	}
	return bytes, err
}
