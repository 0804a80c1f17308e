package private

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// inMemory returns the mount of a new tmpfs like the node's. size, if any, replaces the node's.
func (f *Folder) inMemory(size string) ([]node.Mount, error) {
	like := f.node
	if like.mount.flags&unix.MS_RDONLY != 0 {
		return nil, unix.EROFS
	}
	var options []string
	for _, option := range like.mount.options {
		// These are of the node's top folder, and in a container they name the host's ids.
		if key, _, _ := strings.Cut(option, "="); key != "mode" && key != "uid" && key != "gid" {
			options = append(options, option)
		}
	}
	options = append(options, fmt.Sprintf("mode=%o,uid=%d,gid=%d", like.stat.Mode&0o7777, like.stat.Uid, like.stat.Gid))
	if size != "" {
		options = append(options, "size="+size) // the last one counts
	}
	return []node.Mount{like.cover("tmpfs", options)}, nil
}

// cover returns the mount of a new file system on p, with the flags of p's own.
func (p *place) cover(kind string, options []string) node.Mount {
	return node.Mount{Source: p.mount.source, Target: p.path, Type: kind, Flags: p.mount.flags, Options: strings.Join(options, ",")}
}

const queuesDir = "/dev/mqueue"

// addQueues covers the node's list of message queues, if it has mounted one. Through that
// list a job could open the node's queues. A new mount shows those of the job's namespace.
func (p *Plan) addQueues(v *view) error {
	like, err := v.open(queuesDir)
	if errors.Is(err, unix.ENOENT) {
		return nil
	} else if err != nil {
		return err
	}
	like.close()
	if like.mount.kind == "mqueue" && p.Folders.covering(like.path) == nil {
		p.queues = like
		p.Mounts = append(p.Mounts, like.cover("mqueue", like.mount.options))
	}
	return nil
}

// furnishCover opens the new file system that covers p below root, and makes its top like p.
// The path is checked again, since a user could replace a folder that a cleaner has removed.
func (p *place) furnishCover(root int) (int, error) {
	top, _, err := openTrusted("/proc/self/fd/"+strconv.Itoa(root), p.path)
	if err != nil {
		return -1, err
	}
	if err := p.imitate(top); err != nil {
		unix.Close(top)
		return -1, err
	}
	return top, nil
}

// A census adds up the files of a tmpfs. Its limits keep a job from making that slow.
type census struct {
	bytes   float64
	entries int
}

const censusEntries, censusDepth = 10_000, 16

// sizeOfFiles returns what the files of a tmpfs hold. Where they cannot all be
// counted, it returns the kernel's figure, which is in whole pages.
func sizeOfFiles(top int) int64 {
	var fs unix.Statfs_t
	var c census
	hasFigure := unix.Fstatfs(top, &fs) == nil && fs.Blocks > 0 // a tmpfs with no limit keeps none
	if hasFigure && fs.Bfree == fs.Blocks {
		return 0
	}
	if !c.count(top, 0) && hasFigure {
		return int64(fs.Blocks-fs.Bfree) * fs.Bsize
	}
	return int64(math.Round(c.bytes))
}

// count reports whether it has seen all that is in dir.
func (c *census) count(dir, depth int) bool {
	complete := true
	err := node.Each(dir, ".", func(name string) bool {
		c.entries++
		complete = c.entries <= censusEntries && c.add(dir, name, depth)
		return complete
	})
	return complete && err == nil
}

func (c *census) add(dir int, name string, depth int) bool {
	var st unix.Stat_t
	if unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT) != nil {
		return false
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		c.bytes += float64(sizeOf(&st)) / float64(max(st.Nlink, 1)) // each of its names has a share
		return true
	}
	below, err := unix.Openat(dir, name, asFolder, 0)
	if err != nil {
		return false
	}
	defer unix.Close(below)
	return depth < censusDepth && c.count(below, depth+1)
}

// sizeOf counts a regular file without its holes, and nothing else.
func sizeOf(st *unix.Stat_t) int64 {
	if st.Mode&unix.S_IFMT != unix.S_IFREG {
		return 0
	}
	return min(st.Size, st.Blocks*512)
}
