package logs

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
)

func TestEachFormat(t *testing.T) {
	for options, want := range map[Options]string{
		{Format: Text}: `time=\S+ level=INFO msg=Eh\ntime=\S+ level=WARN msg=w a="b\\nc"\ntime=\S+ level=ERROR msg=e\n`,
		{Format: JSON}: `(\{"time":"[^"]+","level":.*\}\n){3}`,
		{Format: Text, Journal: true, Verbose: true}: `<7>level=DEBUG msg=d\n<6>level=INFO msg=Eh\n<4>level=WARN msg=w a="b\\nc"\n<3>level=ERROR msg=e\n`,
		{Format: JSON, Journal: true}:                `<6>\{"level":"INFO","msg":"Eh"\}\n<4>\{"level":"WARN".*\n<3>\{"level":"ERROR".*\n`,
	} {
		var out strings.Builder
		log := New(&out, options)
		log.Debug("d")
		log.Info("Eh")
		log.Warn("w", "a", "b\nc")
		log.Error("e")
		if !regexp.MustCompile("^" + want + "$").MatchString(out.String()) {
			t.Errorf("with %+v:\n%s", options, &out)
		}
	}
}

// watch returns the log of so many looks at the problems.
func watch(t *testing.T, looks int, problems func(look int) []decent.Problem) string {
	var out strings.Builder
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(looks)*lookInterval+time.Second)
		defer cancel()
		look := -1
		WatchProblems(ctx, New(&out, Options{Journal: true}), func() []decent.Problem { look++; return problems(look) })
	})
	return out.String()
}

func TestAProblemGetsOneLineWhenItAppearsAndOneWhenItClears(t *testing.T) {
	line := regexp.MustCompile(`<4>level=WARN msg=problem code=c problem=(\w) fix=f\n|<6>level=INFO msg="problem cleared" code=c problem=(\w)\n`)
	// Each word is a look, and each of its letters a problem's message. In the log,
	// "a!" stands for the line that a has appeared, and "!a" for the line that it has cleared.
	for name, c := range map[string]struct{ looks, want string }{
		"none":               {"- - - -", ""},
		"brief":              {"- a - - a - -", ""},
		"lasting":            {"a a a a a", "a!"},
		"cleared":            {"a a a - - -", "a! !a"},
		"briefly gone":       {"a a - a a", "a!"},
		"back again":         {"a a - - a a", "a! !a a!"},
		"a second like it":   {"a a ab ab b b", "a! b! !a"},
		"a changing message": {"a b c d - -", "b! !b"},
	} {
		looks := strings.Fields(c.looks)
		log := watch(t, len(looks), func(look int) (all []decent.Problem) {
			for _, message := range strings.Trim(looks[look], "-") {
				all = append(all, decent.Problem{Code: "c", Message: string(message), Fix: "f"})
			}
			return all
		})
		if got := strings.TrimSpace(line.ReplaceAllString(log, "$1!$2 ")); got != c.want {
			t.Errorf("%s: got\n%s", name, log)
		}
	}
}

func TestOthersCannotFillTheLogOrHideAnotherProblem(t *testing.T) {
	const looks = int(24 * time.Hour / lookInterval)
	log := watch(t, looks, func(look int) (all []decent.Problem) {
		for i := range 16 * (look / 2 % 2) {
			all = append(all, decent.Problem{Code: "wrong-key", Message: fmt.Sprint(look, i)})
		}
		if look > looks/2 {
			all = append(all, decent.Problem{Code: "state-not-saved"})
		}
		return all
	})
	const limit = 2*(lineBurst+int(24*time.Hour/lineInterval)) + 1
	if lines := strings.Count(log, "\n"); lines > limit || !strings.Contains(log, "more=11") || strings.Count(log, "state-not-saved") != 1 {
		t.Errorf("a day gave %d lines, of at most %d:\n%s", lines, limit, log)
	}
}
