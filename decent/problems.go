package decent

import "fmt"

// This file words what an endpoint and a server have lately seen go wrong.

// report adds a problem for each sighting. The message is given the address and the detail.
func report(problems []Problem, seen *sightings, code, message, fix string) []Problem {
	for addr, detail := range seen.recent() {
		problems = append(problems, Problem{Code: code, Message: fmt.Sprintf(message, addr, detail), Fix: fix})
	}
	return problems
}

const twinFix = "on the copy, stop decent and delete state.db in its state-dir; in a community, join it with an invitation of its own"

// TwinProblem returns the problem of two machines with one identity.
func TwinProblem(which string) Problem {
	return Problem{Code: "same-identity", Message: which + ", as from a cloned disk", Fix: twinFix}
}

// Problems reports who has lately sent messages that this node could not trust.
func (e *Endpoint) Problems() (all []Problem) {
	if e.herald != nil && e.herald.community.Bars(e.herald.community.Self()) {
		all = append(all, Problem{
			Code: "revoked", Message: "this node's key, or that of the admin who invited it, has been revoked, so no member talks to it",
			Fix: "ask an admin for a new invitation",
		})
	}
	all = report(all, &e.twins, "same-identity", "another machine, at %[1]v, has the same identity as this one, as from a cloned disk", twinFix)
	all = report(all, &e.strangers, "wrong-key", "messages from %[1]v fail authentication: it most likely has a different key",
		"give both nodes the same key, or list that router as a [[site]] with its key and its EIDs")
	all = report(all, &e.misaddressed, "unknown-address", "members reach this node at %v, which it does not know as its own, so it does not answer them",
		"if a fixed NAT leads here from that address, add a [[locator]] with this host's own as address, and that one as public")
	all = report(all, &e.impostors, "not-a-member", "%[1]v has this network's key, but no grant from one of its admins",
		`if it should be a member, give it a token from "decent invite"`)
	all = report(all, &e.revoked, "revoked-node", "%v is %q, which is revoked and still tries to get in",
		"nothing is needed here; stop decent on that machine")
	return report(all, &e.forgers, "forged-mapping", "%v answers for %s with a mapping that no member has signed within its grant",
		"the answer was ignored; if this goes on, revoke that server")
}

// Problems reports the registrations that the server has lately turned away.
func (s *Server) Problems() (all []Problem) {
	all = report(all, &s.twins, "same-identity", "the machines at %v and %s have the same identity, as from a cloned disk; the first of these is ignored", twinFix)
	all = report(all, &s.refused, "eid-not-allowed", "%v tries to register %s, which it may not",
		"correct its EIDs, or add the prefix to overlay (for a member) or to its [[site]]")
	all = report(all, &s.ungranted, "eid-not-granted", "%v is %s, which is outside its grant",
		"correct its EIDs, or invite it again with that prefix; if it does this on purpose, revoke it")
	all = report(all, &s.surplus, "too-many-mappings", "registrations from %v are refused: %s",
		"raise max-mappings if this host has the memory, or find out why so much is registered")
	all = report(all, &s.unlisted, "not-a-site", "%[1]v has this network's key, but does not answer a member's challenge, so its registrations are ignored",
		"list that router as a [[site]] with legacy = true")
	return report(all, &s.foreigners, "wrong-group", "%v has this network's key, but a different group or kind of mapping system than %s",
		"give both nodes the same [push] group, or the same [pull] section")
}
