"""Adds jobs that need several crews, weather limits, charters, visits that wait and power curves to a random model."""

from random_keys import RandomKeys
from scalar.quantities import amount, listed, unit_of


def _can_have_crews(keys):
    has_forced_repair = any(each.get("time") == {"fixed": "0 h"} for each in keys.get("transitions", ()))
    is_repaired = all("repair" in keys | own or "states" in keys for own in keys.get("modes", {"": {}}).values())
    return is_repaired and not has_forced_repair


class Operations(RandomKeys):
    def add(self):
        self.add_weather()
        if self.has("sky", 0.7):
            self.add_sky()
        self.crews = self.model.setdefault("crews", {})
        if self.has("needs") or self.maybe(0.5):
            self.tie_crews()
        for name, crew in self.crews.items():
            self.limit_crew(name, crew)
        for policy in self.model.get("maintenance", {}).values():
            policy |= {"if_down": "wait"} if self.has("if_down", 0.6) else {}
            if self.has("visits' only_while", 0.5):
                policy["only_while"] = self.usual_condition() if self.maybe(0.7) else {"up": "system"}
        if self.has("fixed"):
            self.model.setdefault("costs", {})["fixed"] = f"{self.number(1000, 9000)} /yr"
        self.add_curves()
        if not self.crews:
            del self.model["crews"]

    def tie_crews(self):
        """The first crew works with a boat and a crane. If it has priorities, it lists all their repairs."""
        if not self.crews:
            self.crews["team"] = {}
        lead_name, lead = next(iter(self.crews.items()))
        lead["size"] = self.random.randint(2, 4)
        sizes = {lead_name: lead["size"], "boat": self.random.randint(1, 2), "crane": 1}
        has_priorities, used = lead.get("order") == "priority", set()
        elsewhere = self.served() - set(lead.get("serves", ())) if has_priorities else set()

        def needs():
            crews = [name for name, chance in zip(sizes, (0.85, 0.4, 0.25), strict=True) if self.maybe(chance)]
            used.update(crews)
            return {name: self.random.randint(1, sizes[name]) for name in crews or [lead_name]}

        for name, keys in self.components.items():
            if name != "sky" and name not in elsewhere and _can_have_crews(keys) and self.maybe(0.75):
                modes = list(keys.get("modes", {}).values())
                for own in (
                    self.random.sample(modes, self.random.randint(1, 2)) if modes and self.maybe(0.7) else [keys]
                ):
                    own["needs"] = needs()
                if has_priorities and name not in lead["serves"]:
                    lead["serves"].insert(self.random.randint(0, len(lead["serves"])), name)
        for policy in self.model.get("maintenance", {}).values():
            if self.maybe(0.6):
                policy.pop("crew", None)
                policy["needs"] = needs()
        lead |= {"interrupts": False} if has_priorities else {}
        self.crews |= {name: {"size": sizes[name]} for name in ("boat", "crane") if name in used}

    def limit_crew(self, name, crew):
        if self.has("only_while", 0.55):
            own = [part for part, keys in self.components.items() if "'needs'" in str(keys)]
            crew["only_while"] = self.usual_condition([*own, *listed(crew.get("serves", []))])
        if self.has("cost", 0.7):
            crew["cost"] = f"{self.number(20, 200)} /d"
        if not self.style.is_chain and self.has("charter", 0.9 if name == "crane" else 0.25):
            crew["charter"] = {"mobilisation": self.charter_time(1.5), "stay": self.charter_time(4)}
            crew["charter"] |= {"fee": self.number(200, 900)} if self.maybe(0.8) else {}
            jobs = str(self.model).count(f"'{name}': 1")
            crew["charter"] |= {"after": 2} if jobs > 1 and self.maybe(0.5) else {}
        if crew.get("order") == "priority" and ("charter" in crew or self.has("interrupts", 0.6)):
            crew["interrupts"] = False

    def charter_time(self, waits):
        about = waits * self.style.wait
        return self.style.time(about) if self.maybe(0.5) else f"{self.number(0.5, 1.5) * about:.7g} h"

    def add_curves(self):
        loaded = [keys for block in self.all_blocks() if block.get("shares_load") for keys in self.under(block)[1:]]
        curves = 0
        for keys in (*self.components.values(), *self.blocks.values()):
            if "capacity" in keys and not any(keys is each for each in loaded) and self.has("curves", 0.6):
                keys["output"] = self.curve(keys["capacity"]) if self.maybe(0.85) else self.sunshine()
                curves += 1
        if self.maybe(0.7 if curves else 0.2):
            self.model["demand"] = "potential"
        elif curves:
            self.model["demand"] = f"{self.number(20, 60)} %"

    def curve(self, capacity):
        speeds = [self.random.randint(2, 4), self.random.randint(6, 9), 12, self.random.randint(19, 25)]
        shares = [self.random.choice([0, 0.125]), self.random.choice([0.375, 0.5]), 1, 1]
        points = zip(speeds, shares, strict=True)
        curve = [[f"{speed} m/s", f"{share * amount(capacity):g} {unit_of(capacity)}"] for speed, share in points]
        return {"of": "wind", "curve": curve}

    def sunshine(self):
        values = [self.random.choice([0, 1, 0.3, 0.8]) for _ in range(2)]
        return {"values": [0.6, *values], "step": f"{3 * self.style.wait} h"}
