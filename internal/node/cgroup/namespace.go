package cgroup

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"imp/internal/node"
)

// In a cgroup namespace, /proc counts a path from the namespace's root, but the
// hierarchy may be mounted from higher up. Then only the path's end can be relied on.
// With nsdelegate the kernel moves no process outside the namespace, so a device policy there needs a job cgroup.

// Confirmed is Of, for a caller that is going to change the group.
func Confirmed(pid int) (Group, error) {
	g, err := Of(pid)
	if err != nil || g.lists(pid) {
		return g, err
	}
	if elsewhere, found := g.Layout.search(pid, g.shown); found {
		return elsewhere, nil
	}
	return g, nil // a threaded group lists nothing
}

// search finds the group that lists pid, among those whose path ends as shown does.
func (l Layout) search(pid int, shown string) (match Group, found bool) {
	if shown == "" {
		return Group{}, false
	}
	end := path.Clean(shown) // without its leading "/.."
	if g := (Group{l, end, shown}); g.lists(pid) {
		return g, true
	}
	// A group that cannot be read is passed over, and at worst none is found.
	Group{Layout: l, Path: "/"}.walk(func(g Group) error {
		if !found && (end == "/" || strings.HasSuffix(g.Path, end)) && g.lists(pid) {
			match, found = Group{l, g.Path, shown}, true
		}
		return nil
	})
	return match, found
}

func (g Group) lists(pid int) bool {
	list, err := node.Read(g.Dir() + "/cgroup.procs")
	return err == nil && slices.Contains(strings.Fields(list), strconv.Itoa(pid))
}
