// Package private gives a job folders of its own, such as /tmp, and removes them.
//
// A folder in memory becomes a tmpfs of the job's own (memory.go). Any other is bound
// to a folder on a disk (disk.go), which may have a quota (quota.go).
//
// The steps are Make, the mounts of its Plan in a new namespace, Finish, and at the
// job's end Remove. What a killed monitor leaves is for package sweep. Descriptors
// here are of folders, so closing one cannot lose data, and its result is ignored.
package private

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/node"
)

// A Folder is one of a job's private folders.
type Folder struct {
	Name  string // as the settings have it
	Node  *Dir   // the node's folder, which the job's hides
	Store *Dir   // where the job's files go, or nil for a tmpfs
	// NeedsTopStore means that Store is the top of a disk, where TopStoreName has yet to be made.
	NeedsTopStore bool

	size       string
	attributes attributes // of Node
	files      *JobFolder // once they exist
}

// A Plan is a job's folders, and the mounts that put them in place.
type Plan struct {
	Folders []*Folder
	Mounts  []node.Mount // to be made in this order
	queues  *Folder      // /dev/mqueue, if the job gets its own
}

// Make prepares what s asks for. pid is a process that sees the folders as the job would, or 0 for
// this one. It hangs if a disk does. After an error it leaves nothing. It keeps none of the node's
// folders open, but a plan keeps the disk of the job's files busy until Remove.
func Make(pid int, s config.Private, id string) (*Plan, error) {
	v := ViewOf(pid)
	defer v.Close()
	plan, err := Choose(v, s)
	if err != nil {
		return nil, err
	}
	for _, f := range plan.Folders {
		if f.Store == nil {
			plan.Mounts = append(plan.Mounts, f.tmpfsMount())
			continue
		}
		if err := f.createInStore(v, id); err != nil {
			plan.Remove() // the first error is the cause
			return nil, folderError(f.Name, err)
		}
		plan.Mounts = append(plan.Mounts, f.bindMounts()...)
	}
	return plan, nil
}

// Choose is the part of Make that only looks. It decides where each folder's files go, and
// checks that they can go there.
func Choose(v *View, s config.Private) (*Plan, error) {
	plan := &Plan{}
	for _, name := range s.Dirs {
		if err := plan.add(v, s, name); err != nil {
			return nil, folderError(name, err)
		}
	}
	for _, f := range plan.Folders {
		if err := plan.chooseStore(v, f, s.Backing[f.Name]); err != nil {
			return nil, folderError(f.Name, err)
		}
	}
	if s.IPC {
		if err := plan.addQueues(v); err != nil {
			return nil, folderError(queuesDir, err)
		}
	}
	return plan, nil
}

func folderError(name string, err error) error { return fmt.Errorf("private folder %s: %w", name, err) }

func openFolder(v *View, name, size string) (*Folder, error) {
	dir, err := v.Open(name)
	if err != nil {
		return nil, err
	}
	attributes, err := attributesOf(dir.FD)
	return &Folder{Name: name, Node: dir, size: size, attributes: attributes}, err
}

// add opens a folder of the node's. A link to one that the plan has already adds nothing.
func (p *Plan) add(v *View, s config.Private, name string) error {
	f, err := openFolder(v, name, s.Size[name])
	if err != nil {
		return err
	}
	i := slices.IndexFunc(p.Folders, func(other *Folder) bool { return other.Node.Path == f.Node.Path })
	switch {
	case f.Node.Path == "/":
		return errors.New("it is a link to /")
	case i < 0:
		p.Folders = append(p.Folders, f)
	case s.Backing[p.Folders[i].Name] != s.Backing[name] || p.Folders[i].size != f.size:
		return fmt.Errorf("it is the same folder as %s, but has another backing or size", p.Folders[i].Name)
	}
	return nil
}

func (p *Plan) chooseStore(v *View, f *Folder, backing string) error {
	for _, step := range f.Node.way {
		if other := p.folderAbove(step); other != nil && other.Node.Path != step {
			return fmt.Errorf("it is reached through %s, which lies in the private folder %s", step, other.Name)
		}
	}
	switch {
	case backing != "":
		store, err := v.Open(backing)
		if err != nil {
			return fmt.Errorf("backing: %w", err)
		}
		if other := p.folderAbove(store.Path); other != nil {
			return fmt.Errorf("backing %s is %s, which lies in the private folder %s", backing, store.Path, other.Name)
		}
		f.Store = store
	case f.Node.Mount.Flags&unix.MS_RDONLY != 0:
		return unix.EROFS
	case f.Node.fs.Type == unix.TMPFS_MAGIC:
		return nil
	default:
		f.Store, f.NeedsTopStore = storeOnSameDisk(v, f.Node)
	}
	return f.checkStore()
}

// folderAbove returns the uppermost folder that is path or lies above it, or nil. path has no links.
func (p *Plan) folderAbove(path string) (upper *Folder) {
	for _, f := range p.Folders {
		if isWithin(path, f.Node.Path) && (upper == nil || isWithin(upper.Node.Path, f.Node.Path)) {
			upper = f
		}
	}
	return upper
}

// Finish checks and completes what the plan's mounts have made. root is "/" in their namespace.
func (p *Plan) Finish(root int) (err error) {
	for _, f := range p.Folders {
		if f.Store != nil {
			err = f.checkBound(root)
		} else {
			f.files, err = f.finishNewMount(root)
		}
		if err != nil {
			return folderError(f.Name, err)
		}
	}
	if p.queues != nil {
		top, err := p.queues.finishNewMount(root)
		if err != nil {
			return folderError(queuesDir, err)
		}
		unix.Close(top.FD)
	}
	return nil
}

// Remove removes the job's files, and returns their size. Call it once, whether or not Finish was called.
// It can take long, and what it leaves if the process ends meanwhile is for imp-client sweep.
func (p *Plan) Remove() (bytes int64, err error) {
	for _, f := range p.Folders {
		if f.files == nil {
			continue
		}
		f.unpin()
		removed, failure := f.files.Remove()
		bytes += removed
		if failure != nil {
			err = cmp.Or(err, folderError(f.Name, failure))
		}
	}
	return bytes, err
}
