// Package cgroup finds the cgroup that systemd, or whoever stands in for it,
// put this process in, and the other processes there.
package cgroup

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// A Layout is a way to mount cgroups, named as systemd names it.
type Layout struct {
	Name       string // unified, hybrid or legacy
	Mount      string // of the hierarchy that tracks processes
	V2         bool
	controller string // the hierarchy's name in /proc/PID/cgroup
}

var layouts = [...]Layout{
	{"unified", "/sys/fs/cgroup", true, ""},
	{"hybrid", "/sys/fs/cgroup/unified", true, ""},
	{"legacy", "/sys/fs/cgroup/systemd", false, "name=systemd"},
}

// A Group is a cgroup.
type Group struct {
	Layout Layout
	Path   string // below Layout.Mount
	shown  string // in /proc/PID/cgroup, which counts from the root of our cgroup namespace
}

// Current returns this process's cgroup, in the hierarchy that tracks processes.
func Current() (Group, error) { return Of(unix.Getpid()) }

// Of returns another's.
func Of(pid int) (Group, error) {
	for _, layout := range layouts {
		var fs unix.Statfs_t
		magic := int64(unix.CGROUP_SUPER_MAGIC)
		if layout.V2 {
			magic = unix.CGROUP2_SUPER_MAGIC
		}
		if unix.Statfs(layout.Mount, &fs) == nil && int64(fs.Type) == magic {
			return layout.groupOf(pid)
		}
	}
	return Group{}, errors.New("no cgroups are mounted at /sys/fs/cgroup")
}

// Controller returns the group that holds a process for one controller: its
// own under cgroup v1, or else the one of Of.
func Controller(pid int, name string) Group {
	g, err := Layout{Mount: "/sys/fs/cgroup/" + name, controller: name}.groupOf(pid)
	if err != nil {
		g, _ = Of(pid) // with no cgroups, the zero Group has no limit and counts nothing
	}
	return g
}

func (l Layout) groupOf(pid int) (Group, error) {
	table, err := node.Read("/proc/" + strconv.Itoa(pid) + "/cgroup")
	if err != nil {
		return Group{}, fmt.Errorf("/proc/%d/cgroup: %w", pid, err)
	}
	own := l.pathIn(table)
	if own != "" && own == path.Clean(own) {
		return Group{l, own, own}, nil
	}
	if g, found := l.search(pid, own); found { // "/.." leads out of the cgroup namespace
		return g, nil
	}
	return Group{}, errors.New("this process's cgroup is not under " + l.Mount)
}

// pathIn finds the layout's line in the text of /proc/PID/cgroup.
func (l Layout) pathIn(table string) string {
	for line := range strings.Lines(table) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) == 3 && slices.Contains(strings.Split(fields[1], ","), l.controller) {
			return fields[2]
		}
	}
	return ""
}

// Dir is the group's folder.
func (g Group) Dir() string { return g.Layout.Mount + g.Path }

// Child names a group below g.
func (g Group) Child(name string) Group {
	return Group{g.Layout, path.Join(g.Path, name), strings.TrimSuffix(g.shown, "/") + "/" + name}
}

// IsContainer reports whether the group has the name of a job's container (RFC 15).
func (g Group) IsContainer() bool { return strings.HasPrefix(path.Base(g.Path), "imp-shell") }

// IsJob reports whether its name is one under which the C IMP waits for a job's daemons.
func (g Group) IsJob() bool { return g.IsContainer() || strings.HasPrefix(path.Base(g.Path), "flux-") }

// Admit moves a process into g.
func (g Group) Admit(pid int) error { return node.Write(g.Dir()+"/cgroup.procs", strconv.Itoa(pid)) }

// Holds reports whether a process whose /proc/PID/cgroup reads table is in g or below it.
func (g Group) Holds(table string) bool {
	return strings.HasPrefix(g.Layout.pathIn(table)+"/", strings.TrimSuffix(g.shown, "/")+"/")
}

// Members lists the processes in g and below it. 0 stands for one in another pid namespace.
func (g Group) Members() ([]int, error) {
	var pids []int
	err := g.walk(func(g Group) error {
		list, err := node.Read(g.Dir() + "/cgroup.procs")
		for field := range strings.FieldsSeq(list) {
			pid, _ := strconv.Atoi(field) // the kernel writes only numbers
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
		names, err = node.List(unix.AT_FDCWD, g.Dir(), -1)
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
