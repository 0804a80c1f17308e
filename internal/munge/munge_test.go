package munge_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"imp/internal/munge"
	"imp/test/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

func TestConcurrentRoundTrips(t *testing.T) {
	realm := munge.Realm{Patience: testbed.Patience}
	var workers sync.WaitGroup
	for worker := range 32 {
		workers.Go(func() {
			for i := range 20 {
				want := fmt.Sprint(worker, "\x00", i)
				credential, err := realm.Encode([]byte(want))
				if err != nil {
					t.Error(err)
				}
				for range 2 { // the second is a replay
					got, uid, at, err := realm.Decode(credential)
					if err != nil || string(got) != want || uid != 0 || time.Since(at).Abs() > time.Hour {
						t.Errorf("%q came back as %q, uid %d, at %v: %v", want, got, uid, at, err)
					}
				}
			}
		})
	}
	workers.Wait()
}

func TestOnlyAnAbsentMungedIsTriedAgain(t *testing.T) {
	realm := munge.Realm{Patience: 1000 * time.Hour} // so that another try would hang
	for _, bad := range []string{"", "MUNGE:AAAA:", "junk", "MUNGE:\x00"} {
		if _, _, _, err := realm.Decode(bad); err == nil || errors.Is(err, munge.ErrUnavailable) {
			t.Errorf("%q: %v", bad, err)
		}
	}
	realm.Socket = "/run/tmp/late"
	time.AfterFunc(100*time.Millisecond, func() { os.Symlink(testbed.Munge.Socket, "/run/tmp/late") })
	if _, err := realm.Encode(nil); err != nil {
		t.Error(err)
	}
	realm.Socket = "/run/nosuch"
	realm.Patience = 0
	if _, err := realm.Encode(nil); !errors.Is(err, munge.ErrUnavailable) || !strings.Contains(err.Error(), realm.Socket) {
		t.Error(err)
	}
}
