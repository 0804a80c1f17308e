// Package cgroup finds the cgroup that systemd, or whoever stands in for it,
// put this process in, and the other processes there.
package cgroup

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node/rawfile"
)

// A Layout is a way to mount cgroups, named as systemd names it.
type Layout struct {
	Name  string // unified, hybrid or legacy
	Mount string // of the hierarchy that tracks processes
	V2    bool
}

var layouts = [...]Layout{
	{"unified", "/sys/fs/cgroup", true},
	{"hybrid", "/sys/fs/cgroup/unified", true},
	{"legacy", "/sys/fs/cgroup/systemd", false},
}

// A Group is a cgroup in the hierarchy that tracks processes.
type Group struct {
	Layout Layout
	Path   string // as in /proc/PID/cgroup
}

// Current returns this process's cgroup.
func Current() (Group, error) {
	for _, layout := range layouts {
		var fs unix.Statfs_t
		magic := int64(unix.CGROUP_SUPER_MAGIC)
		if layout.V2 {
			magic = unix.CGROUP2_SUPER_MAGIC
		}
		if unix.Statfs(layout.Mount, &fs) != nil || int64(fs.Type) != magic {
			continue
		}
		table, err := rawfile.Read(unix.AT_FDCWD, "/proc/self/cgroup")
		if err != nil {
			return Group{}, fmt.Errorf("/proc/self/cgroup: %w", err)
		}
		own := layout.pathIn(table)
		if own == "" || own != path.Clean(own) { // "/.." leads out of the cgroup namespace
			return Group{}, errors.New("this process's cgroup is not under " + layout.Mount)
		}
		return Group{layout, own}, nil
	}
	return Group{}, errors.New("no cgroups are mounted at /sys/fs/cgroup")
}

// pathIn finds the layout's line in the text of /proc/PID/cgroup.
func (l Layout) pathIn(table string) string {
	wanted := "name=systemd"
	if l.V2 {
		wanted = ""
	}
	for line := range strings.Lines(table) {
		if fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3); len(fields) == 3 && fields[1] == wanted {
			return fields[2]
		}
	}
	return ""
}

// Dir is the group's folder.
func (g Group) Dir() string { return g.Layout.Mount + g.Path }

// Child names a group below g.
func (g Group) Child(name string) Group { return Group{g.Layout, path.Join(g.Path, name)} }

// IsJob reports whether the group was made for one job, which its name tells (RFC 15).
func (g Group) IsJob() bool {
	name := path.Base(g.Path)
	return strings.HasPrefix(name, "imp-shell") || strings.HasPrefix(name, "flux-")
}

// Holds reports whether a process whose /proc/PID/cgroup reads table is in g or below it.
func (g Group) Holds(table string) bool {
	return strings.HasPrefix(g.Layout.pathIn(table)+"/", g.Path+"/")
}

// Members lists the processes in g and below it. 0 stands for one in another pid namespace.
func (g Group) Members() ([]int, error) {
	var pids []int
	err := g.walk(func(g Group) error {
		list, err := rawfile.Read(unix.AT_FDCWD, g.Dir()+"/cgroup.procs")
		for field := range strings.FieldsSeq(list) {
			pid, _ := strconv.Atoi(field)
			pids = append(pids, pid)
		}
		if err == unix.EOPNOTSUPP { // a threaded group, whose processes its parent lists
			return nil
		}
		return err
	})
	return pids, err
}

// Remove removes g and the groups below it, which must hold no process.
func (g Group) Remove() error {
	return g.walk(func(g Group) error { return unix.Rmdir(g.Dir()) })
}

// walk visits the groups below g, and then g. One that vanishes meanwhile is no error.
func (g Group) walk(visit func(Group) error) error {
	var st unix.Stat_t
	err := unix.Stat(g.Dir(), &st)
	if err == nil && st.Nlink > 2 { // each folder in it adds a link
		var names []string
		names, err = rawfile.List(unix.AT_FDCWD, g.Dir(), -1)
		for _, name := range names {
			if child := g.Child(name); unix.Stat(child.Dir(), &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR {
				err = errors.Join(err, child.walk(visit))
			}
		}
	}
	if err = errors.Join(err, visit(g)); errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}
