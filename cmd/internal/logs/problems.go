package logs

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/lisp-decent/lisp-decent/decent"
)

const (
	lookInterval = 10 * time.Second
	// Others can cause problems at will, so each code has a budget of lines.
	lineBurst    = 5
	lineInterval = 10 * time.Minute
)

// WatchProblems logs a line when a problem has appeared and one when it has cleared,
// until ctx ends. A change counts when two looks in a row have seen it, so what
// mends itself at once stays out of the log.
func WatchProblems(ctx context.Context, log *slog.Logger, problems func() []decent.Problem) {
	kinds := map[string]*kind{}
	for ticks := time.Tick(lookInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		present := map[string][]decent.Problem{}
		for _, p := range problems() {
			if present[p.Code] = append(present[p.Code], p); kinds[p.Code] == nil {
				kinds[p.Code] = &kind{log: log.With("code", p.Code), budget: rate.NewLimiter(rate.Every(lineInterval), lineBurst)}
			}
		}
		for _, code := range slices.Sorted(maps.Keys(kinds)) {
			kinds[code].update(present[code])
		}
	}
}

// A kind is what the log has said about the problems with one code.
type kind struct {
	log       *slog.Logger
	budget    *rate.Limiter
	open      []openProblem
	lastCount int
}

// An openProblem has been logged, and has not cleared. Its message may change
// meanwhile, as when it quotes an error.
type openProblem struct{ logged, latest string }

func (k *kind) update(present []decent.Problem) {
	// Both looks agree that there are at least, and at most, so many.
	least, most := min(len(present), k.lastCount), max(len(present), k.lastCount)
	k.lastCount = len(present)

	var open, gone []openProblem
	for _, o := range k.open {
		if i := slices.IndexFunc(present, func(p decent.Problem) bool { return p.Message == o.latest }); i >= 0 {
			open, present = append(open, o), slices.Delete(present, i, i+1)
		} else {
			gone = append(gone, o)
		}
	}
	for _, o := range gone {
		switch {
		case len(present) > 0:
			open, present = append(open, openProblem{o.logged, present[0].Message}), present[1:]
		case len(open) < most:
			open = append(open, o)
		default:
			k.log.Info("problem cleared", "problem", o.logged)
		}
	}
	for i, p := range present {
		if len(open) >= least || !k.budget.Allow() {
			break
		}
		log := k.log
		if more := len(present) - i - 1; more > 0 && k.budget.Tokens() < 1 {
			log = log.With("more", more)
		}
		log.Warn("problem", "problem", p.Message, "fix", p.Fix)
		open = append(open, openProblem{p.Message, p.Message})
	}
	k.open = open
}
