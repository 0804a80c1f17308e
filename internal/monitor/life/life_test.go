package life

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const second, minute = time.Second, time.Minute

func TestStories(t *testing.T) {
	brief, endless := process{exits: second}, process{exits: forever}
	daemon := []process{{descendant: true, exits: minute}}
	stubborn := []process{{descendant: true, member: true, exits: forever, ignoresTerm: true}}
	for name, c := range map[string]struct {
		scenario
		story string
	}{
		"a plain job": {
			scenario{shell: brief},
			"measure@1s remove@1s close@1s record@1s exit@1s"},
		"a daemon is left alone": {
			scenario{shell: brief, others: daemon},
			"measure@1s record@1s exit@1s"},
		"a daemon delays the cleanup, but not the record": {
			scenario{Job: Job{NeedsCleanup: true}, shell: brief, others: daemon},
			"measure@1s record@1s detach@1s remove@1m0s close@1m0s exit@1m0s"},
		"a cgroup with a job's name waits for daemons": {
			scenario{Job: Job{WaitsForDescendants: true}, shell: brief, others: daemon},
			"measure@1m0s remove@1m0s close@1m0s record@1m0s exit@1m0s"},
		"a member that is no descendant is watched": {
			scenario{Job: Job{HasCgroup: true}, shell: brief, others: []process{{member: true, exits: 1990 * time.Millisecond}}},
			"measure@2s remove@2s close@2s record@2s exit@2s"},
		"TERM ends what outlives the shell": {
			scenario{Job: Job{HasCgroup: true}, shell: endless, others: stubborn, signals: []signal{{0, "TERM"}}},
			"terminate@1.001s kill@6.001s measure@6.002s remove@6.002s close@6.002s record@6.002s exit@6.002s"},
		"what will not die is named, and waited for": {
			scenario{shell: process{exits: forever, survivesKill: minute}, signals: []signal{{0, "USR1"}}},
			"kill@0s name-stuck@10s measure@1m0.001s remove@1m0.001s close@1m0.001s record@1m0.001s exit@1m0.001s"},
		"a slow removal does not hold the front": {
			scenario{shell: brief, removal: minute},
			"measure@1s remove@1s close@4s record@4s detach@4s exit@1m1s"},
		"PAM and the record may take their time": {
			scenario{shell: brief, close: minute, record: minute},
			"measure@1s remove@1s close@1s record@1m1s exit@2m1s"},
		"USR1 bounds each step": {
			scenario{shell: brief, removal: minute, close: minute, record: minute, signals: []signal{{second, "USR1"}}},
			"measure@1s remove@1s close@3s kill-keeper@8s record@8.001s detach@10.001s exit@1m8.001s"},
		"a cancel cuts a module short": {
			scenario{shell: brief, close: minute, signals: []signal{{9 * second, "INT"}}},
			"measure@1s remove@1s close@1s kill-keeper@11s record@11.001s exit@11.001s"},
		"TERM during the record ends the daemons": {
			scenario{shell: brief, others: daemon, record: 9 * second, signals: []signal{{2 * second, "TERM"}}},
			"measure@1s record@1s terminate@2s remove@2.001s close@2.001s exit@10s"},
		"a refusal": {
			scenario{refused: true},
			"remove@0s close@0s record@0s exit@0s"},
		"a cancelled refusal, with a module that hangs": {
			scenario{refused: true, close: minute, signals: []signal{{0, "TERM"}}},
			"remove@0s close@0s kill-keeper@2s record@2.001s exit@2.001s"},
	} {
		if got := c.play().story(); got != c.story {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.story)
		}
	}
}

func randomScenario(random *rand.Rand) scenario {
	chance := func() bool { return random.IntN(2) == 0 }
	span := func() time.Duration {
		limits := [...]time.Duration{1, 30 * time.Millisecond, 3 * second, 20 * second}
		return time.Duration(random.Int64N(int64(limits[random.IntN(len(limits))])))
	}
	s := scenario{refused: random.IntN(8) == 0, removal: span(), close: span(), record: span()}
	s.HasCgroup, s.NeedsCleanup = chance(), chance()
	s.WaitsForDescendants = !s.HasCgroup && chance()
	s.shell = process{exits: span(), ignoresTerm: chance(), survivesKill: span()}
	for range random.IntN(4) {
		member := s.HasCgroup && chance()
		s.others = append(s.others, process{member, !member || chance(), span() + span(), chance(), span()})
	}
	for range random.IntN(4) {
		s.signals = append(s.signals, signal{span() + span(), [...]string{"TERM", "INT", "USR1"}[random.IntN(3)]})
	}
	slices.SortFunc(s.signals, func(a, b signal) int { return cmp.Compare(a.at, b.at) })
	return s
}

// After USR1 and the last process's death: a look at the cgroup, the removal, PAM and the record.
const boundAfterUSR1 = slowly + (2+5+2)*second + 100*time.Millisecond

var properties = map[string]func(r *run) bool{
	"there is exactly one end or refusal": func(r *run) bool { return r.count(Recording) == 1 },
	"the front ends only after that":      func(r *run) bool { return r.index(Recording) < r.frontEnds() },
	"nothing but a kill is repeated": func(r *run) bool {
		return !slices.ContainsFunc(r.deeds, func(d deed) bool { return d.state != Killing && r.count(d.state) > 1 })
	},
	"an end is measured before it is recorded, and a refusal never": func(r *run) bool {
		return r.refused == (r.index(Measuring) < 0) && r.index(Measuring) < r.index(Recording)
	},
	"the end is not recorded while the shell runs": func(r *run) bool { return !r.deeds[r.index(Recording)].left.Shell },
	"nothing is cleaned up under a process": func(r *run) bool {
		return !slices.ContainsFunc(r.deeds, func(d deed) bool {
			return (d.state == Removing || d.state == Closing) && d.left != Processes{}
		})
	},
	"what was set up is cleaned up": func(r *run) bool {
		return !r.NeedsCleanup || 0 <= r.index(Removing) && r.index(Removing) < r.index(Closing)
	},
	"no process is signalled once the cleanup has begun": func(r *run) bool {
		return r.index(Removing) < 0 || !slices.ContainsFunc(r.deeds[r.index(Removing):], func(d deed) bool {
			return d.state == Killing || d.state == Terminating
		})
	},
	"the monitor outlasts its work": func(r *run) bool { return slices.Max(r.finishes[:]) < 0 },
	"a removal holds the rest up for three seconds at most": func(r *run) bool {
		return r.index(Removing) < 0 || r.deeds[r.index(Closing)].at-r.deeds[r.index(Removing)].at <= 3*second
	},
}

func TestAnyOrderOfSignalsExitsAndStalls(t *testing.T) {
	random := rand.New(rand.NewPCG(27, 2))
	for range 20_000 {
		s := randomScenario(random)
		r := s.play()
		if r.count(Done) != 1 || r.count(Recording) == 0 {
			t.Fatalf("the monitor does not end with a record:\n%+v\n%s", s, r.story())
		}
		for claim, holds := range properties {
			if !holds(r) {
				t.Fatalf("it is not so that %s:\n%+v\n%s", claim, s, r.story())
			}
		}
		if i := slices.IndexFunc(s.signals, func(s signal) bool { return s.name == "USR1" }); i >= 0 {
			checkUSR1(t, s, r, s.signals[i].at)
		} else if len(s.signals) == 0 && r.count(Killing)+r.count(Terminating)+r.count(Aborting) > 0 {
			t.Fatalf("something is killed unasked:\n%+v\n%s", s, r.story())
		}
	}
}

func checkUSR1(t *testing.T, s scenario, r *run, sent time.Duration) {
	t.Helper()
	if r.deeds[r.frontEnds()].at > max(sent, r.lastExit())+boundAfterUSR1 {
		t.Fatalf("the front ends too long after USR1:\n%+v\n%s", s, r.story())
	}
	heard := sent < r.deeds[r.index(Done)].at
	if heard && r.lastExit() > sent && (r.index(Killing) < 0 || r.deeds[r.index(Killing)].at > sent) {
		t.Fatalf("USR1 does not kill at once:\n%+v\n%s", s, r.story())
	}
}
