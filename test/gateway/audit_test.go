package gateway

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"imp/internal/gateway"
	"imp/internal/trail/scan"
	tb "imp/test/testbed"
)

func TestAuditFiltersAsTheCommandDoes(t *testing.T) {
	s := newSite(t).start("")
	security := s.client("security")
	launchJob := func(user tb.User, job string) {
		tb.Run(t, tb.Owner.Command(tb.Imp, "exec", "/bin/true", job), tb.Input(user.Sign(t, "{}"))).OK(t)
	}
	for _, job := range []string{"685047283712", "7", "685047283712"} {
		launchJob(tb.Guest, job)
		launchJob(tb.Other, "8")
		rotate(t, "compress")
	}
	all := decode[gateway.Page](t, s.expect(security, "GET /v1/audit", "", 200, ""))
	timeOf := func(record int) string { return must(scan.Parse(all.Records[record])).Time.Format(time.RFC3339Nano) }

	for _, c := range []struct {
		query    url.Values
		launches int
	}{
		{url.Values{"job": {"ƒJziHPm1"}}, 2},
		{url.Values{"job": {"0x9f80000000,7"}, "owner": {"flux"}}, 3},
		{url.Values{"user": {"bob"}, "since": {"1h"}}, 3},
		{url.Values{"for": {"alice"}, "since": {timeOf(1)}}, 2},
		{url.Values{"since": {timeOf(2)}, "until": {timeOf(5)}}, 2},
		{url.Values{"since": {timeOf(3)}, "until": {timeOf(5)}, "running": {"true"}}, 2},
		{url.Values{"running": {"true"}}, 0},
		{url.Values{"host": {"elsewhere[1-9]"}}, 0},
	} {
		var pages string
		page, count := gateway.Page{More: true}, 0
		for ; page.More; count++ {
			body := s.expect(security, "GET /v1/audit?limit=1&"+c.query.Encode()+"&cursor="+page.Cursor.String(), "", 200, "")
			page, pages = decode[gateway.Page](t, body), pages+string(body)
		}
		flags := []string{"audit", "--json"}
		for name, values := range c.query {
			flags = append(flags, "--"+name+"="+values[0])
		}
		want := tb.Run(t, tb.Root.Command(tb.Client, flags...), "").OK(t)
		got := tb.Run(t, tb.Guest.Command(tb.Client, "audit", "--json", "--file", "-"), pages)
		if got.OK(t) != want || got.Stderr != "" || strings.Count(want, "\n") != c.launches || count != max(2*c.launches, 1) {
			t.Errorf("%v: %d pages give %+v, want\n%s", c.query, count, got, want)
		}
		if page.Cursor != all.Cursor {
			t.Errorf("%v: the last cursor is %v, not the trail's end", c.query, page.Cursor)
		}
	}

	launchJob(tb.Guest, "7")
	launchJob(tb.Guest, "9")
	later := decode[gateway.Page](t, s.expect(security, "GET /v1/audit?job=7&cursor="+all.Cursor.String(), "", 200, ""))
	if len(later.Records) != 2 || string(later.Records[0]) != trail(t)[0] {
		t.Errorf("after the cursor: %s", later.Records)
	}
	for query, cause := range map[string]string{
		"job=x":             "parameter job: not a Flux job id",
		"user=nobody-here":  "no such user",
		"since=14:00+0100":  "%2B",
		"since=1h&until=2h": "not before until",
		"running=maybe":     "true or false",
		"job=1&job=2":       "repeated",
		"id=a&job=1":        "no other parameter",
	} {
		s.expect(security, "GET /v1/audit?"+query, "", 400, cause)
	}
}

func TestAWalkWithATimeReadsTheTrailAFewTimes(t *testing.T) {
	s := newSite(t).start("")
	security := s.client("security")
	const launches = 2000
	var lines []string
	for n := range launches {
		for _, event := range []string{"start", "end"} {
			lines = append(lines, fmt.Sprintf(`{"v":1,"event":"%s","id":"%d","time":"%s","shell":"%0500d"}`, event, n, time.Now().Format(time.RFC3339), 0))
		}
	}
	appendTrail(t, lines[:launches]...)
	rotate(t, "compress")
	appendTrail(t, lines[launches:]...)
	bytesRead := func() int {
		return must(strconv.Atoi(strings.Fields(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/io", s.cmd.Process.Pid)))))[1]))
	}
	for _, query := range []string{"since=2020-01-01", "since=1h", "until=2999-01-01&running=true"} {
		before := bytesRead()
		var got []string
		for page := (gateway.Page{More: true}); page.More; {
			page = decode[gateway.Page](t, s.expect(security, "GET /v1/audit?"+query+"&cursor="+page.Cursor.String(), "", 200, ""))
			for _, record := range page.Records {
				got = append(got, string(record))
			}
		}
		if read, size := bytesRead()-before, len(strings.Join(lines, "")); !slices.Equal(got, lines) || read > 3*size {
			t.Errorf("%s gave %d records, and read %d bytes of a trail of %d", query, len(got), read, size)
		}
	}
}

func TestAuditShowsCausesAndLeavesOutLostLaunches(t *testing.T) {
	s := newSite(t).start("")
	security := s.client("security")
	appendTrail(t,
		`{"v":1,"event":"start","id":"a","time":"2026-12-01T12:00:00Z","monitor":{"boot_id":"1"}}`,
		`{"v":1,"event":"start","id":"b","time":"2026-12-01T13:00:00Z","monitor":{"boot_id":"2"}}`,
		`{"v":1,"event":"start","id":"c","time":"2026-12-01T13:01:00Z","monitor":{"boot_id":"2"}}`,
		`{"v":1,"event":"end","id":"b","time":"2026-12-01T14:00:00Z","end_signal":14,"exit":0}`)
	late := decode[gateway.Page](t, s.expect(security, "GET /v1/audit?cause=timeout", "", 200, `"causes":{"b":"timeout"}`))
	if len(late.Records) != 2 {
		t.Errorf("timed out: %s", late.Records)
	}
	running := decode[gateway.Page](t, s.expect(security, "GET /v1/audit?running=true&since=2026-12-02", "", 200, `"id":"c"`))
	if len(running.Records) != 1 {
		t.Errorf("running: %s", running.Records)
	}
	s.expect(security, "GET /v1/audit?cause=boredom", "", 400, "not timeout, cancel or oom")
}

func TestADeliveryShowsTheCause(t *testing.T) {
	s := newSite(t)
	appendTrail(t, `{"v":1,"event":"end","id":"a","command":"run","end_signal":15,"exit":0}`)
	r := s.startReceiver(nil)
	s.start(r.table("billing"))
	if body := string(r.await(1)[0].Body); !strings.Contains(body, `"cause":"cancel"`) {
		t.Error(body)
	}
}

func TestOnlyAConnectorThatAsksGetsStuckRecords(t *testing.T) {
	s := newSite(t)
	for _, event := range []string{"start", "stuck", "end"} {
		appendTrail(t, `{"v":1,"event":"`+event+`","id":"a","command":"run"}`)
	}
	usual, asking := s.startReceiver(nil), s.startReceiver(nil)
	s.start(usual.table("usual") + asking.table("asking") + `events = ["stuck", "end"]`)
	if got := ids(append(usual.await(2), asking.await(2)...)); !slices.Equal(got, []string{"a-start", "a-end", "a-stuck", "a-end"}) {
		t.Error(got)
	}
	s.expect(s.client("security"), "GET /v1/audit?id=a-stuck", "", 200, `"stuck"`)
}
