package trust

import (
	"slices"
	"testing"
)

func TestARevocationCoversEveryByte(t *testing.T) {
	for _, admin := range []Admin{founder, appoint(founder, "deputy")} {
		c, r := invite(founder, "b"), admin.Revoke(idOf("a"), "a")
		for i, b := range damaged([]byte(r)) {
			if _, err := c.Revoke(Revocation(b)); err == nil {
				t.Errorf("taken in though damaged at byte %d", i)
			}
		}
		if !must(c.Revoke(must(ParseRevocation(r.String())))) || must(c.Revoke(r)) {
			t.Error("it should be new once")
		}
		if id, name := r.Subject(); id != idOf("a") || name != "a" {
			t.Errorf("it names %v, %q", id, name)
		}
	}
}

func TestOnlyACurrentAdminCanRevoke(t *testing.T) {
	c, former := invite(founder, "b"), appoint(founder, "former")
	revoke(t, c, founder, "former")
	for name, issuer := range map[string]Admin{
		"an outsider":                    {Key: keyOf("x")},
		"a member":                       {keyOf("b"), c.credential},
		"a member with a deputy's grant": {keyOf("b"), appoint(founder, "deputy").Credential},
		"a revoked admin":                former,
		"one whom it has appointed":      appoint(former, "x"),
	} {
		if _, err := c.Revoke(issuer.Revoke(idOf("a"), "a")); err == nil || c.BarsID(idOf("a")) {
			t.Errorf("%s can", name)
		}
	}
}

func TestARevocationBarsAKeyUnderAnyGrantAndAllWhomItInvited(t *testing.T) {
	c, deputy := invite(founder, "b"), appoint(founder, "deputy")
	invited := invite(deputy, "a")
	must(NewDomain(key, c).Open(NewDomain(key, invited).Seal(nil, Envelope{ID: idOf("a")})))
	revoke(t, c, founder, "deputy")
	renamed := must(c.Admit(must(founder.Issue(Grant{Name: "new", Key: deputy.Key.Public()}))))
	if !c.Bars(renamed) || !c.Bars(invited.Self()) || !c.BarsID(idOf("a")) || c.Bars(c.Self()) {
		t.Errorf("barred: renamed %v, invited %v, by its ID %v, bystander %v", c.Bars(renamed), c.Bars(invited.Self()), c.BarsID(idOf("a")), c.Bars(c.Self()))
	}
}

func TestTheDigestDependsOnTheSetAndNotItsOrder(t *testing.T) {
	a, b := invite(founder, "a"), invite(founder, "b")
	revoke(t, a, founder, "x")
	revoke(t, b, founder, "y")
	if a.Digest() == b.Digest() {
		t.Error("two sets have one digest")
	}
	revoke(t, a, appoint(founder, "deputy"), "y")
	revoke(t, b, founder, "x")
	if a.Digest() != b.Digest() {
		t.Error("one set has two digests")
	}
}

func TestAnInvitedAdminCannotLeaveNoRoomForItsOwnRevocation(t *testing.T) {
	c, deputy := invite(founder, "b"), appoint(founder, "deputy")
	c.revocations = slices.Repeat([]Revocation{deputy.Revoke(idOf("x"), "x")}, maxRevocations-1)
	_, _ = c.Revoke(deputy.Revoke(idOf("y"), "y")) // the last place, if it may take that
	revoke(t, c, founder, "deputy")
	if _, err := c.Revoke(founder.Revoke(idOf("z"), "z")); err == nil {
		t.Error("there is no limit")
	}
}
