package gateway

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/envelope"
	"imp/internal/trail/scan"
	tb "imp/test/testbed"
)

const callers = 16

// spread shares n items among the callers, and returns the time taken.
func spread(n int, op func(caller, item int)) time.Duration {
	var next atomic.Int64
	var all sync.WaitGroup
	start := time.Now()
	for caller := range callers {
		all.Go(func() {
			for item := int(next.Add(1)) - 1; item < n; item = int(next.Add(1)) - 1 {
				op(caller, item)
			}
		})
	}
	all.Wait()
	return time.Since(start)
}

// distinctJs signs n jobspecs of 1 KiB.
func distinctJs(n int) []string {
	js := make([]string, n)
	signer := signing.Signer{Mechanism: envelope.Munge, Munge: realmAt("")}
	spread(n, func(_, i int) { js[i] = string(must(signer.Sign(fmt.Appendf(nil, "%1024d", i), envelope.Claims{}))) })
	return js
}

func cpuTime(pid int) time.Duration {
	stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')'):])
	return time.Duration(must(strconv.Atoi(fields[12]))+must(strconv.Atoi(fields[13]))) * 10 * time.Millisecond
}

// BenchmarkVerify alternates between munged alone, munged with one signature
// (which no gateway on these cores can beat) and the gateway, so that all meet
// the same noise. The requests are signed beforehand and the answers barely
// parsed, because real callers do that work on other hosts.
func BenchmarkVerify(b *testing.B) {
	s := newSite(b).start("")
	portal := s.client("portal")
	var conns [callers]net.Conn
	var readers [callers]*bufio.Reader
	for i := range conns {
		conns[i] = must(net.Dial("tcp", s.address))
		readers[i] = bufio.NewReader(conns[i])
		defer conns[i].Close()
	}
	_, key, _ := ed25519.GenerateKey(nil)
	decode := func(j string) {
		if _, _, _, err := realmAt("").Decode(j[strings.LastIndexByte(j, '.')+1:]); err != nil {
			b.Error(err)
		}
	}
	var alone, signing, through time.Duration
	for left := b.N; left > 0; left -= 2000 {
		n := min(left, 2000)
		js, requests := distinctJs(3*n), make([][]byte, n)
		for i := range n {
			body := tb.Input(js[n+i])
			request := must(http.NewRequest("POST", s.url("/v1/verify"), strings.NewReader(body)))
			var wire bytes.Buffer
			tb.Must(b, portal.Signer.Sign(request, []byte(body), time.Now()))
			tb.Must(b, request.Write(&wire))
			requests[i] = wire.Bytes()
		}
		alone += spread(n, func(_, i int) { decode(js[i]) })
		signing += spread(n, func(_, i int) {
			decode(js[2*n+i])
			ed25519.Sign(key, requests[i][:300])
		})
		through += spread(n, func(caller, i int) {
			must(conns[caller].Write(requests[i]))
			line := must(readers[caller].ReadSlice('\n'))
			if !bytes.HasPrefix(line, []byte("HTTP/1.1 200")) {
				b.Errorf("got %s", line)
			}
			for line[0] != '{' { // the body is one line
				line = must(readers[caller].ReadSlice('\n'))
			}
		})
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N)/alone.Seconds(), "munged/s")
	b.ReportMetric(float64(b.N)/through.Seconds(), "verify/s")
	b.ReportMetric(100*alone.Seconds()/through.Seconds(), "%")
	b.ReportMetric(100*alone.Seconds()/signing.Seconds(), "%-without-http")
	b.ReportMetric(float64(cpuTime(s.cmd.Process.Pid).Microseconds())/float64(b.N), "gateway-cpu-µs/op")
}

// BenchmarkBacklog drains b.N records, each with a credential of its own.
func BenchmarkBacklog(b *testing.B) {
	s := newSite(b)
	launch(b, tb.Guest.Sign(b, "{}"))
	model := must(scan.Parse([]byte(trail(b)[1]))).Record
	tb.Must(b, os.Truncate(tb.AuditFile, 0))
	js, lines := distinctJs(b.N), make([]string, b.N)
	verifier := envelope.Verifier{AllowedTypes: []string{envelope.Munge}, MaxTTL: 3600, Munge: realmAt("")}
	spread(b.N, func(_, i int) {
		proof, record := must(verifier.Verify(must(envelope.Parse([]byte(js[i]))), time.Now())), model
		record.ID, record.User = fmt.Sprintf("%032d", i), &proof.UserID
		record.Digest, record.Signed, record.Credential = proof.Digest.String(), proof.Signed, proof.Credential
		lines[i] = string(must(json.Marshal(record)))
	})
	appendTrail(b, lines...)

	var count atomic.Int64
	done := make(chan struct{})
	r := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		io.Copy(io.Discard, request.Body)
		n := count.Add(1)
		if request.Header.Get("X-Imp-Check") != "verified" || request.Header.Get("X-State-ID") != fmt.Sprintf("%032d-end", n-1) {
			b.Errorf("record %d came as %v", n, request.Header)
		}
		if n == int64(b.N) {
			close(done)
		}
	}))
	defer r.Close()
	start := time.Now()
	s.start(fmt.Sprintf("[connector.bench]\nurl = %q\n", r.URL))
	<-done
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N)/time.Since(start).Seconds(), "records/s")
	peak := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))))
	b.ReportMetric(must(strconv.ParseFloat(string(peak[1]), 64))/1024, "peak-MiB")
}
