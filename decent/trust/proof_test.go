package trust

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func mapping(eid, rloc string) wire.Record {
	return wire.Record{EID: wire.MustParseEID(eid), TTL: 10, Locators: []wire.Locator{{Priority: 1, Weight: 50, Address: wire.IP{Addr: netip.MustParseAddr(rloc)}}}}
}

// signedBy returns a record with the annexes that a server keeps, whatever its owner's grant.
func signedBy(owner *Community, rec wire.Record) wire.Record {
	rec.Locators = append(slices.Clone(rec.Locators), must(owner.Prove(rec, 7, false)), wire.AnnexCredential.Locator([]byte(owner.credential)))
	return rec
}

func TestAProofCoversEveryByte(t *testing.T) {
	owner, c := invite(founder, "a", "10.77.0.0/16"), invite(founder, "b")
	rec := signedBy(owner, mapping("10.77.1.0/24", "192.0.2.1"))
	must(c.Check(must(c.Vouch(rec, owner.Self()))))
	for i, proof := range damaged(wire.AnnexProof.In(rec)[0]) {
		rec.Locators[1] = wire.AnnexProof.Locator(proof)
		_, errVouch := c.Vouch(rec, owner.Self())
		if _, errCheck := c.Check(rec); errVouch == nil || errCheck == nil {
			t.Errorf("damaged at byte %d: %v, %v", i, errVouch, errCheck)
		}
	}
}

func TestAServerCanOnlyNarrowARecordAndShortenItsTTL(t *testing.T) {
	owner, c := invite(founder, "a", "10.77.0.0/16"), invite(founder, "b")
	whole := mapping("10.77.1.0/24", "192.0.2.1")
	short := whole
	short.TTL = 1
	for name, each := range map[string]struct {
		change func(*wire.Record)
		want   wire.Record
	}{
		"narrower":        {func(r *wire.Record) { r.EID = wire.MustParseEID("10.77.1.9") }, mapping("10.77.1.9", "192.0.2.1")},
		"shorter":         {func(r *wire.Record) { r.TTL = 1 }, short},
		"longer":          {func(r *wire.Record) { r.TTL = 99 }, whole},
		"another action":  {func(r *wire.Record) { r.Action, r.Version = wire.NativelyForward, 5 }, whole},
		"another locator": {func(r *wire.Record) { r.Locators[0] = mapping("10.77.1.9", "192.0.2.9").Locators[0] }, whole},
		"repeated proof":  {func(r *wire.Record) { r.Locators = append(r.Locators, r.Locators[1]) }, whole},
	} {
		rec := signedBy(owner, whole)
		each.change(&rec)
		if got, err := c.Check(rec); err != nil || !got.Bare().Equal(each.want) {
			t.Errorf("%s: got %+v, %v", name, got.Bare(), err)
		}
	}
}

func TestARecordIsUnprovenUnlessACurrentMemberSignedItWithinItsGrant(t *testing.T) {
	owner, c := invite(founder, "a", "10.77.0.0/16"), invite(founder, "b")
	revoke(t, c, founder, "gone")
	rec := mapping("10.77.1.0/24", "192.0.2.1")
	wider, borrowed := signedBy(owner, rec), signedBy(c, rec)
	wider.EID = wire.MustParseEID("10.77.0.0/16")
	borrowed.Locators[2] = wire.AnnexCredential.Locator([]byte(owner.credential))
	for name, rec := range map[string]wire.Record{
		"unsigned":             rec,
		"wider":                wider,
		"outside the grant":    signedBy(c, rec),
		"another's credential": borrowed,
		"revoked":              signedBy(invite(founder, "gone", "10.77.0.0/16"), rec),
	} {
		_, errVouch := c.Vouch(rec, owner.Self())
		if _, errCheck := c.Check(rec); !errors.Is(errCheck, ErrUnproven) || !errors.Is(errVouch, ErrUnproven) {
			t.Errorf("%s: %v, %v", name, errCheck, errVouch)
		}
	}
}

func TestAMergedRecordKeepsTheLocatorsOfItsCurrentOwners(t *testing.T) {
	c := invite(founder, "c")
	rec := signedBy(invite(founder, "a", "10.77.1.0/24"), mapping("10.77.1.0/24", "192.0.2.1"))
	rec.Locators = append(rec.Locators, signedBy(invite(founder, "b", "10.77.1.0/24"), mapping("10.77.1.0/24", "192.0.2.2")).Locators...)
	both := must(c.Check(rec))
	if again := must(c.Check(both)); len(both.RLOCs()) != 2 || !again.Equal(both) {
		t.Errorf("got %v, and then %v", both.RLOCs(), again.RLOCs())
	}
	revoke(t, c, founder, "a")
	if got := must(c.Check(rec)).Bare(); !got.Equal(mapping("10.77.1.0/24", "192.0.2.2")) {
		t.Errorf("after a revocation: %v", got.RLOCs())
	}
}

// Allocations stand for signature checks, which a server could otherwise multiply.
func TestCheckingARecordTakesWorkInProportionToItsSize(t *testing.T) {
	c := invite(founder, "b")
	rec := signedBy(invite(founder, "a", "10.77.0.1"), mapping("10.77.0.1", "192.0.2.1"))
	rec.Locators[2] = wire.AnnexCredential.Locator([]byte(must(Admin{Key: keyOf("x")}.Issue(grantOf("a")))))
	work := func(copies int) float64 {
		many := rec
		many.Locators = slices.Repeat(rec.Locators, copies)
		return testing.AllocsPerRun(1, func() { _, _ = c.Check(many) })
	}
	if one, many := work(1), work(16); many > 2*16*one {
		t.Errorf("%v allocations for one forged credential, %v for 16", one, many)
	}
}

func TestAHashRecordProvesOnlyItsOwnKey(t *testing.T) {
	c := invite(founder, "b")
	rec := keyOf("a").Public().HashRecord(cryptoPrefix, 10)
	must(c.Check(rec))
	rec.Locators = keyOf("b").Public().HashRecord(cryptoPrefix, 10).Locators
	if _, err := c.Check(rec); !errors.Is(err, ErrUnproven) {
		t.Errorf("with another key: %v", err)
	}
}
