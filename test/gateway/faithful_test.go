package gateway

import (
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"imp/internal/gateway/httpsig"
	tb "imp/test/testbed"
)

func TestAPathIsSentAsWritten(t *testing.T) {
	s := newSite(t)
	appendTrail(t, unsignedRecords(0, 1)...)
	receivers, tables := map[string]*receiver{}, ""
	for written, sent := range map[string]string{
		"/a%2Fb/é x":         "/a%2Fb/%C3%A9%20x",
		`/a%2fb;c=[1]|"{x}"`: "/a%2fb;c=[1]%7C%22%7Bx%7D%22",
		"/q?a=é x&b={|}":     "/q?a=%C3%A9%20x&b={|}",
		"//a/../%41/?b=%2F+": "//a/../%41/?b=%2F+",
		"/hook?a=1#part":     "/hook?a=1",
	} {
		receivers[sent] = s.startReceiver(nil)
		tables += fmt.Sprintf("[connector.c%d]\nurl = '%s%s'\n", len(receivers), receivers[sent].URL, written)
	}
	s.start(tables)
	for want, r := range receivers {
		if got := r.await(1)[0].Target; got != want { // and the receiver has checked the signature over it
			t.Errorf("got %s, want %s", got, want)
		}
	}
	s.awaitLog(`connector\.c\d\.url: what follows .* is never sent`)
	if r := s.request("", s.url("/healthz#b")); r.Status != 0 || !strings.Contains(r.Stderr, "warning: what follows") {
		t.Errorf("got %+v", r)
	}
	s.request("", s.url("/100%")).Refused(t, "%25")
	if m := must(httpsig.ParseMessage([]byte("POST https://h/a%2Fb/é?x\n\n"))); m.Target != "/a%2Fb/é?x" {
		t.Errorf("a saved request has the target %s", m.Target)
	}
}

func TestVerifyTakesABodyAsSaved(t *testing.T) {
	s := newSite(t).start("")
	portal, body := s.client("portal"), tb.Input(tb.Guest.Sign(t, "{}"))
	s.expect(portal, postVerify, "\ufeff"+body+"\r\n", 200, "alice")
	s.expect(portal, postVerify, strings.Replace(body, "}", ",}", 1), 400, "trailing comma")
	s.write("pasted.pub", strings.ReplaceAll("\n"+string(s.key.PEM()), "\n", "\r    "))
	s.run("", "request", "--key", "pasted.pub", s.url("/healthz")).OK(t)
	s.write("wide.pub", "\xff\xfe"+strings.Join(strings.Split(string(s.key.PEM()), ""), "\x00"))
	s.run("", "request", "--key", "wide.pub", s.url("/healthz")).Refused(t, "wide.pub: saved as UTF-16")
	for warning, flags := range map[string][]string{
		"without --client-key": {"--identity", "portal"},
		"Date is computed":     {"--client-key", "portal.json", "--header", "date: 0"},
	} {
		if r := s.request("", append(flags, s.url("/healthz"))...); r.Status != 0 || !strings.Contains(r.Stderr, warning) {
			t.Errorf("%q: %+v", flags, r)
		}
	}
}

func TestATemplateMayNameAnyFieldOfARecord(t *testing.T) {
	s := newSite(t)
	r := s.startReceiver(nil)
	s.write("body.tmpl", `[{{.reported.job}}, {{.reported.cgroup.oom_kills}}]`)
	appendTrail(t, `{"v":1,"event":"end","id":"0","job":"18014398509481985","cgroup":{"oom_kills":2}}`)
	s.start(r.table("billing") + "template-file = \"body.tmpl\"\n")
	if got := string(r.await(1)[0].Body); got != `["18014398509481985", 2]` {
		t.Errorf("got %s", got)
	}
}

// ailingMunged passes calls on to the real munged, and puts the returned code,
// unless that is 0, in place of the status of each answer.
func (s *site) ailingMunged() *atomic.Int32 {
	const statusAt = 11 // after the header of munged's answer
	var code atomic.Int32
	l := must(net.Listen("unix", s.path("ailing")))
	s.t.Cleanup(func() { l.Close() })
	tb.Must(s.t, os.Chmod(s.path("ailing"), 0o666))
	go func() {
		for caller, err := l.Accept(); err == nil; caller, err = l.Accept() {
			munged := must(net.Dial("unix", tb.Munge.Socket))
			go io.Copy(munged, caller)
			answer, _ := io.ReadAll(munged)
			if status := code.Load(); status != 0 && len(answer) > statusAt {
				answer[statusAt] = byte(status)
			}
			caller.Write(answer)
			caller.Close()
			munged.Close()
		}
	}()
	tb.WriteFile(s.t, tb.ConfigFile, impConfig+fmt.Sprintf("[sign.munge]\nsocket-path = %q\n", s.path("ailing")), 0o644)
	return &code
}

func TestOnlyAVerdictFailsARecord(t *testing.T) {
	const invalid = 14 // of munge_err_t
	s := newSite(t)
	j := tb.Guest.Sign(t, "{}")
	launch(t, j)
	record, code, r := trail(t)[0], s.ailingMunged(), s.startReceiver(nil)
	s.start(r.table("billing"))
	checkOf := func(n int) string { return r.await(n)[n-1].Header.Get("X-Imp-Check") }
	sent := len(r.await(2))
	for _, status := range []int32{1, 2, 3, 4, 5, 99} { // from "Internal error" to "Out of memory", and one of a later munge
		tries := strings.Count(s.log(), "will try again")
		code.Store(status)
		appendTrail(t, record)
		tb.Eventually(t, "it is held up", func() bool { return strings.Count(s.log(), "will try again") > tries })
		s.expect(s.client("portal"), postVerify, tb.Input(j), 503, "munged is unavailable")
		code.Store(0)
		if sent++; checkOf(sent) != "verified" {
			t.Errorf("after status %d the record is %s", status, checkOf(sent))
		}
	}
	code.Store(invalid)
	appendTrail(t, record)
	if got := checkOf(sent + 1); got != "failed" {
		t.Errorf("after a verdict the record is %s", got)
	}
}

func TestAClockSetBackFailsNoRecord(t *testing.T) {
	s := newSite(t)
	j := tb.Guest.Sign(t, "{}")
	launch(t, j)
	tb.Run(t, tb.Root.Command("cc", "-shared", "-fPIC", "-o", s.path("clock.so"), tb.Checkout()+"/test/blackbox/testdata/clock.c"), "").OK(t)
	withoutMunged(t, func() { tb.Munge.Env = []string{"LD_PRELOAD=" + s.path("clock.so"), "CLOCK_OFFSET=-86400"} })
	defer withoutMunged(t, func() { tb.Munge.Env = nil })
	r := s.startReceiver(nil)
	s.start(r.table("billing"))
	if p := r.await(1)[0]; p.Header.Get("X-Imp-Check") != "verified" {
		t.Errorf("got %s", p.Body)
	}
	s.expect(s.client("portal"), postVerify, tb.Input(j), 422, "Rewound credential")
}
