package cgroup

import (
	"cmp"
	"math"
	"path"
	"strconv"
	"strings"

	"imp/internal/node"
)

// Totals is what the kernel has counted for a cgroup. What it does not count is
// nil. The JSON form is part of the audit format.
type Totals struct {
	PeakBytes  *int64   `json:"peak_memory_bytes,omitempty"`
	CPUSeconds *float64 `json:"cpu_seconds,omitempty"`
	OOMKills   *int64   `json:"oom_kills,omitempty"`
}

// Count returns what one job's groups have counted between them, or nil if there are none.
func Count(groups []Group) (t *Totals) {
	for _, g := range groups {
		t = cmp.Or(t, new(Totals))
		t.PeakBytes = cmp.Or(t.PeakBytes, g.number("memory.peak", ""), g.number("memory.max_usage_in_bytes", ""))
		t.OOMKills = cmp.Or(t.OOMKills, g.number("memory.events", "oom_kill "), g.number("memory.oom_control", "oom_kill "))
		if micro := g.number("cpu.stat", "usage_usec "); micro != nil {
			t.CPUSeconds = new(float64(*micro) / 1e6)
		} else if nano := g.number("cpuacct.usage", ""); nano != nil {
			t.CPUSeconds = new(float64(*nano) / 1e9)
		}
	}
	return t
}

// Unlimited is the Room of a group that has no limit on memory.
const Unlimited = math.MaxInt64

// Room returns how many more bytes of memory g and the groups above it allow.
// Cache that the kernel can reclaim is room.
func (g Group) Room() int64 {
	limitFile, usageFile := "memory.limit_in_bytes", "memory.usage_in_bytes"
	caches := []string{"total_active_file ", "total_inactive_file "}
	if g.Layout.V2 {
		limitFile, usageFile = "memory.max", "memory.current"
		caches = []string{"active_file ", "inactive_file ", "slab_reclaimable "}
	}
	room := int64(Unlimited)
	if limit := g.number(limitFile, ""); limit != nil && *limit < 1<<62 {
		room = *limit - *cmp.Or(g.number(usageFile, ""), limit)
		for _, cache := range caches {
			room += *cmp.Or(g.number("memory.stat", cache), new(int64))
		}
	}
	if len(g.Path) > 1 {
		room = min(room, g.parent().Room())
	}
	return room
}

// LimitsTasks reports whether g or a group above it has a pids.max.
func (g Group) LimitsTasks() bool {
	return g.number("pids.max", "") != nil || len(g.Path) > 1 && g.parent().LimitsTasks()
}

func (g Group) parent() Group { return Group{Layout: g.Layout, Path: path.Dir(g.Path)} }

// number reads the first line of a file of g's that starts with key. It returns nil
// if there is no such line or file: which exist depends on the kernel and the layout.
func (g Group) number(file, key string) *int64 {
	text, _ := node.Read(g.Dir() + "/" + file)
	for line := range strings.Lines(text) {
		if n, err := strconv.ParseInt(strings.TrimSpace(strings.TrimPrefix(line, key)), 10, 64); err == nil {
			return &n
		}
	}
	return nil
}
