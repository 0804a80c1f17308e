package private

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// tmpfsMount returns the mount of a new tmpfs like the node's. f's size, if any, replaces the node's.
func (f *Folder) tmpfsMount() node.Mount {
	var options []string
	for _, option := range f.Node.Mount.options {
		// These are of the node's top folder, and in a container they name the host's ids.
		if key, _, _ := strings.Cut(option, "="); key != "mode" && key != "uid" && key != "gid" {
			options = append(options, option)
		}
	}
	st := &f.Node.stat
	options = append(options, fmt.Sprintf("mode=%o,uid=%d,gid=%d", st.Mode&0o7777, st.Uid, st.Gid))
	if f.size != "" {
		options = append(options, "size="+f.size) // the last one counts
	}
	return f.newMount("tmpfs", options)
}

// newMount returns the mount of a new file system on the node's folder, with the flags of that folder's.
func (f *Folder) newMount(kind string, options []string) node.Mount {
	like, joined := f.Node.Mount, strings.Join(options, ",")
	return node.Mount{Source: like.source, Target: f.Node.Path, Type: kind, Flags: like.Flags, Options: joined}
}

const queuesDir = "/dev/mqueue"

// addQueues hides the node's list of message queues, if it has mounted one. Through that
// list a job could open the node's queues. A new mount shows those of the job's namespace.
func (p *Plan) addQueues(v *View) error {
	f, err := openFolder(v, queuesDir, "")
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	if err == nil && f.Node.Mount.Kind == "mqueue" && p.folderAbove(f.Node.Path) == nil {
		p.queues = f
		p.Mounts = append(p.Mounts, f.newMount("mqueue", f.Node.Mount.options))
	}
	return err
}

// finishNewMount opens the top of f's new file system below root, and gives it the access of the node's folder.
// The path is checked again, since a user could replace a folder that a cleaner has removed.
func (f *Folder) finishNewMount(root int) (*JobFolder, error) {
	fd, _, err := openTrusted("/proc/self/fd/"+strconv.Itoa(root), f.Node.Path)
	if err != nil {
		return nil, err
	}
	top := &JobFolder{FD: fd, Path: f.Node.Path}
	top.mountID, err = mountID(fd)
	if err == nil {
		err = f.checkIsNew(fd)
	}
	if err == nil {
		err = f.copyAccessTo(fd)
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return top, nil
}

// checkIsNew makes sure that fd is no folder of the node's, since Remove will empty it.
func (f *Folder) checkIsNew(fd int) error {
	top, err := Identify(fd, ".")
	names, unlisted := node.List(fd, ".", 1)
	if top.device == f.Node.stat.Dev || len(names) > 0 {
		return errors.New("something replaced it during the launch")
	}
	return cmp.Or(err, unlisted)
}
