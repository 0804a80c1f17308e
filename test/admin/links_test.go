package admin

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "imp/test/testbed"
)

var fencedBlock = regexp.MustCompile("(?s)```.*?```")

// anchors returns the fragments that lead to a page's headings.
func anchors(page string) (found []string) {
	punctuation := regexp.MustCompile(`[^-_ \pL\pN]`)
	for _, heading := range firstGroups(`(?m)^#+ (.*)`, fencedBlock.ReplaceAllString(page, "")) {
		found = append(found, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return found
}

func TestLinksResolve(t *testing.T) {
	const installed = Prefix + "/share/doc/imp"
	requireAll(t, read(t, installed+"/install.md"), "](SECURITY.md#")
	for _, dir := range []string{installed, Checkout(), Checkout() + "/docs"} {
		pages, err := filepath.Glob(dir + "/*.md")
		Must(t, err)
		for _, page := range pages {
			prose := regexp.MustCompile("`[^`\n]*`").ReplaceAllString(fencedBlock.ReplaceAllString(read(t, page), ""), "")
			for _, link := range firstGroups(`\]\(([^)]*)\)`, prose) {
				if strings.Contains(link, "://") {
					continue
				}
				name, fragment, _ := strings.Cut(link, "#")
				target := page
				if name != "" {
					target = filepath.Join(dir, name)
				}
				if _, err := os.Stat(target); err != nil {
					t.Errorf("%s links to %s: %v", page, link, err)
				} else if fragment != "" && !slices.Contains(anchors(read(t, target)), fragment) {
					t.Errorf("%s links to %s, and there is no such heading", page, link)
				}
			}
		}
	}
}
