package gather

import (
	"slices"
	"testing"
)

func TestSilentNodesAreNamedWithTheirReasons(t *testing.T) {
	nodes := []*node{{host: "n0"}, {host: "n1"}, {host: "n2"}, {host: "n3"}, {host: "n4"}, {host: "n5"}}
	blame(map[string]*node{"1": nodes[1], "2": nodes[2], "3": nodes[3], "4": nodes[4], "5": nodes[5]}, `0: a warning
1: a warning
1: flux-imp: denied
2: flux-imp: denied
flux-exec: Error: rank 3: /usr/bin/flux-imp: No route to host
4: No route to host
5: flux-imp: Interrupt
`, "timed out", true)
	r := reportOn(nodes)
	if !slices.Equal(r.Down, []string{"n3"}) {
		t.Errorf("down: %q", r.Down)
	}
	const want = "no answer from n4 (No route to host), nor from n1,n2 (flux-imp: denied), nor from n5 (timed out)"
	if got := r.Err().Error(); got != want {
		t.Error(got)
	}
}

func TestOnlyAPageThatMovesOnIsAnAnswer(t *testing.T) {
	for _, line := range []string{"", "welcome", "{}", `{"records":[],"cursor":"junk"}`, `{"records":[],"cursor":"","more":true}`} {
		if answered, err := new(gathering).save(new(node), []byte(line)); answered || err != nil {
			t.Errorf("%q: %v, %v", line, answered, err)
		}
	}
}
