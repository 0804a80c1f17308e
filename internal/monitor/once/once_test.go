package once

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/trust"
)

const day = 24 * time.Hour

// A machine is a store whose clock the test moves.
type machine struct {
	*Store
	path string
	time time.Time
}

func newNode(t testing.TB) *machine {
	n := &machine{path: t.TempDir() + "/state", time: time.Unix(1800000000, 0)}
	var err error
	if n.Store, err = Open(n.path, trust.Owner(os.Geteuid()), 14*86400); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { unix.Close(n.dir) })
	n.now = func() time.Time { return n.time }
	return n
}

func (n *machine) use(t testing.TB, r Request, want string) {
	t.Helper()
	if err := n.Use(r); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Fatalf("%s: got %v, want %q", r.UUID, err, want)
	}
}

func (n *machine) entries() int {
	found, _ := filepath.Glob(n.path + "/v1/used/*")
	return len(found)
}

func TestUseAndRefund(t *testing.T) {
	n := newNode(t)
	r := Request{Signer: 7, UUID: "a", Signed: n.time}
	n.use(t, r, "")
	n.use(t, r, "already")
	n.use(t, r, "already") // a refused replay takes nothing away
	n.Refund(r)
	n.use(t, r, "")
}

// The names are the stored format, which later releases must read.
func TestStateOfVersion1(t *testing.T) {
	n := newNode(t)
	n.use(t, Request{Signer: 7, UUID: "abc", Signed: n.time}, "")
	const name = "7-ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	for _, path := range []string{"/v1/used/" + name, "/v1/signed/500000/" + name} {
		if _, err := os.Stat(n.path + path); err != nil {
			t.Error(err)
		}
	}
}

func TestEntriesLastAsLongAsTheirRequests(t *testing.T) {
	n := newNode(t)
	short := Request{UUID: "short", Signed: n.time, Expires: new(n.time.Add(2 * time.Hour))}
	long := Request{UUID: "long", Signed: n.time, Expires: new(n.time.Add(100 * day))}
	n.use(t, short, "")
	n.use(t, long, "")
	began := n.time
	for i, step := range []struct {
		after       time.Duration
		short, long bool
	}{{2 * time.Hour, true, true}, {3 * time.Hour, false, true}, {14 * day, false, true}, {14*day + time.Hour, false, false}} {
		n.time = began.Add(step.after)
		n.use(t, Request{UUID: strconv.Itoa(i), Signed: n.time}, "")
		used := func(r Request) bool { return unix.Faccessat(n.dir, r.Entry(), unix.F_OK, 0) == nil }
		if hasShort, hasLong := used(short), used(long); hasShort != step.short || hasLong != step.long {
			t.Errorf("after %v: short %v, long %v", step.after, hasShort, hasLong)
		}
	}
	// Neither a monitor that was held up nor a longer max-ttl brings them back.
	n.use(t, short, "expired")
	n.maxTTL *= 10
	n.use(t, long, "older than this node's memory")
}

func TestPruningKeepsUp(t *testing.T) {
	n := newNode(t)
	for i := range 100 {
		n.use(t, Request{Signer: uint32(i), UUID: "old", Signed: n.time.Add(-time.Duration(i%5) * time.Hour)}, "")
	}
	n.time = n.time.Add(15 * day)
	for i := range 10 {
		n.use(t, Request{UUID: strconv.Itoa(i), Signed: n.time}, "")
	}
	buckets, _ := filepath.Glob(n.path + "/v1/[sf]*/*")
	if n.entries() != 10 || len(buckets) != 2 {
		t.Errorf("%d entries are left, and %q", n.entries(), buckets)
	}
}

// BenchmarkUse spends requests beside that many entries, in $TMPDIR.
func BenchmarkUse(b *testing.B) {
	n, filled, serial := newNode(b), 0, 0
	for _, entries := range []int{1000, 1000000} {
		b.Run(strconv.Itoa(entries), func(b *testing.B) {
			for ; filled < entries; filled++ {
				entry, _ := n.paths(Request{UUID: "old" + strconv.Itoa(filled)})
				if err := n.create(entry); err != nil {
					b.Fatal(err)
				}
			}
			unix.Sync()
			for b.Loop() {
				serial++
				n.use(b, Request{UUID: strconv.Itoa(serial), Signed: n.time.Add(-time.Duration(serial%336) * time.Hour)}, "")
			}
		})
	}
}
